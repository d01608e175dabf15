import { Http2ServerRequest, Http2ServerResponse } from 'node:http2';
import { Readable, Stream } from 'node:stream';
import { assign } from './http2-request.js';

const membersByPrototype = new WeakMap<object, [PropertyKey, PropertyDescriptor][]>();

const ON_ADOPTION: PropertyDescriptor = {
  configurable: true,
  set(this: object, response: object) {
    assign(this, 'res', response);
    if (this instanceof Http2ServerRequest) copyMembers(this);
    if (response instanceof Http2ServerResponse) copyMembers(response);
  },
};

/**
 * Express gives each request and response a prototype made for HTTP/1, and one HTTP/2 call would then end the process.
 * Members of the objects themselves outlast that. Copying them is slow, so it waits for Express, which sets `res` first.
 */
export function keepHttp2Members(request: object): void {
  Object.defineProperty(request, 'res', ON_ADOPTION);
}

/** Leaves what earlier middleware has put on the object. */
function copyMembers(object: object): void {
  for (const [name, member] of membersOf(Object.getPrototypeOf(object))) {
    if (!Object.hasOwn(object, name)) Object.defineProperty(object, name, member);
  }
}

/** Those of the subclass come first. */
function membersOf(prototype: object): [PropertyKey, PropertyDescriptor][] {
  if (prototype === Readable.prototype || prototype === Stream.prototype) return [];
  let members = membersByPrototype.get(prototype);
  if (!members) {
    const own = Reflect.ownKeys(prototype)
      .filter((name) => name !== 'constructor')
      .map((name): [PropertyKey, PropertyDescriptor] => [
        name,
        Object.getOwnPropertyDescriptor(prototype, name) as PropertyDescriptor,
      ]);
    members = [...own, ...membersOf(Object.getPrototypeOf(prototype))];
    membersByPrototype.set(prototype, members);
  }
  return members;
}
