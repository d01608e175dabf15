// Listeners are written in protobufjs's own object form, which encodes several times as fast as proto-JSON.
// In it a wrapper is `{ value }`, and an `Any` holds bytes.
import { messageType, typeUrlOf } from '../../xds/protos.js';

export function encode(typeName: string, message: object): Uint8Array {
  const type = messageType(typeName);
  return type.encode(type.fromObject(message)).finish();
}

/** A filter, a transport socket or any other message of a name and a typed config. */
export function extension(name: string, typeName: string, config: object): object {
  return { name, typedConfig: { type_url: typeUrlOf(typeName), value: encode(typeName, config) } };
}

export function duration(milliseconds: number): object {
  return { seconds: Math.floor(milliseconds / 1000), nanos: Math.floor((milliseconds % 1000) * 1e6) };
}
