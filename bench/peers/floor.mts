// The least that any Wasm matcher could cost: one `encodeInto` of the path, and one call that does nothing.
import type { Workload } from '../policies/model.mjs';
import type { Decide } from '../timing.mjs';

declare const WebAssembly: {
  Module: new (bytes: Uint8Array) => object;
  Instance: new (module: object) => { exports: { f(value: number): number; m: { buffer: ArrayBuffer } } };
};

/** (module (memory (export "m") 1) (func (export "f") (param i32) (result i32) (local.get 0))) */
const IDENTITY = '0061736d01000000 01060160017f017f 03020100 0503010001 07090201660000016d0200 0a0601040020000b';

export function floor({ requests }: Workload): Decide {
  const { f, m } = new WebAssembly.Instance(new WebAssembly.Module(Buffer.from(IDENTITY.replaceAll(' ', ''), 'hex')))
    .exports;
  const view = new Uint8Array(m.buffer, 0, 1024);
  const encoder = new TextEncoder();
  return (at) => f(encoder.encodeInto(requests[at]?.path as string, view).written) > 0 && at % 2 === 0;
}
