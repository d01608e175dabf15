import { MeshwardError } from '../errors.js';
import { Limit, Scratch } from './abi.js';
import { matcherBase64 } from './matcher-binary.js';

/** assembly/index.ts */
interface MatcherExports {
  readonly memory: { readonly buffer: ArrayBuffer };
  allocate(size: number): number;
  release(address: number): void;
  newConnection(program: number): number;
  connect(connection: number, refusal: number): void;
  decide(connection: number, from: number, to: number): number;
}

/** Node's types leave this global to the DOM's. */
declare const WebAssembly: {
  Module: new (bytes: Uint8Array) => object;
  Instance: new (module: object) => { readonly exports: MatcherExports };
};

/** Wasm memory never shrinks. Past this much, new engines get a new instance, so that the old one can be collected. */
const MAX_SHARED_HEAP = 64 * 1024 * 1024;

let compiled: object | undefined;
let shared: Matcher | undefined;

/** An instance of the Wasm matcher. Engines share one, because each instance reserves gigabytes of address space. */
export class Matcher {
  readonly wasm: MatcherExports;
  bytes!: Uint8Array;
  words!: Int32Array;
  view!: DataView;
  lanes!: readonly Uint8Array[];
  /** Changes with every use, so that a getter that calls back into an engine is noticed. */
  epoch = 0;

  private constructor() {
    compiled ??= new WebAssembly.Module(Buffer.from(matcherBase64, 'base64'));
    this.wasm = new WebAssembly.Instance(compiled).exports;
    this.#viewMemory();
  }

  static withRoom(): Matcher {
    if (!shared || shared.bytes.length > Scratch.END + MAX_SHARED_HEAP) shared = new Matcher();
    return shared;
  }

  /** Copies a program in, and returns its address. */
  store(bytecode: Uint8Array): number {
    const address = this.#allocated(this.wasm.allocate, bytecode.length + Limit.OVERREAD);
    this.bytes.set(bytecode, address);
    return address;
  }

  newConnection(program: number): number {
    return this.#allocated(this.wasm.newConnection, program);
  }

  release(address: number): void {
    this.nextEpoch();
    this.wasm.release(address);
  }

  nextEpoch(): number {
    this.epoch = (this.epoch + 1) & 0x3fffffff;
    return this.epoch;
  }

  #allocated(allocate: (argument: number) => number, argument: number): number {
    this.nextEpoch();
    try {
      return allocate(argument);
    } catch (cause) {
      throw new MeshwardError('ERR_LIMIT_EXCEEDED', "the matcher's 2 GB are full: close connections and engines", {
        cause,
      });
    } finally {
      // Growth detaches every view.
      if (this.bytes.length === 0) this.#viewMemory();
    }
  }

  #viewMemory(): void {
    const { buffer } = this.wasm.memory;
    this.bytes = new Uint8Array(buffer);
    this.words = new Int32Array(buffer);
    this.view = new DataView(buffer);
    this.lanes = Array.from(
      { length: Limit.LANES },
      (_, lane) => new Uint8Array(buffer, Scratch.LANES + lane * Limit.LANE_BYTES, Limit.LANE_BYTES),
    );
  }
}
