// Puts the attributes that a program reads, and no others, into its slots. src/rules/attributes.ts has the meanings.
import { Format, Slot } from '../bytecode/format.js';
import { nibblesOf } from '../bytecode/layout.js';
import type { ClaimInput, Manifest } from '../bytecode/manifest.js';
import { claimAt, claimTypeOf, splittersOf } from '../rules/claims.js';
import { joinRepeats } from '../rules/headers.js';
import { isPort } from '../rules/ip.js';
import type { Call, ConnectionInfo, NamedValues, Peer } from '../rules/request.js';
import type { SpaceDelimitedClaim } from '../rules/tree.js';
import { Code } from './abi.js';
import type { Matcher } from './matcher.js';
import { Encoding, SlotWriter } from './slots.js';

interface NamedSlot {
  readonly slot: number;
  readonly name: string;
}

interface ClaimSlot extends Pick<ClaimInput, 'path' | 'view'> {
  readonly slot: number;
  /** For each list depth, whether its values are tested. */
  readonly counted: readonly boolean[];
  readonly splitters: readonly SpaceDelimitedClaim[];
}

/** Lists in a claim nest no deeper than the policy that tests them. */
const MAX_LIST_DEPTH = 256;
const ABSENT = {};

export class Marshaller {
  readonly #slots: SlotWriter;
  readonly #ofConnection: NamedSlot[] = [];
  readonly #headers: NamedSlot[] = [];
  readonly #attributes: NamedSlot[] = [];
  readonly #claims: ClaimSlot[] = [];

  constructor(matcher: Matcher, { inputs, spaceDelimitedClaims }: Manifest) {
    this.#slots = new SlotWriter(matcher);
    inputs.forEach((input, place) => {
      const slot = Slot.FIRST_NAMED + place;
      if (input.kind === 'claim') {
        const { path, depths, view } = input;
        const counted = Array.from({ length: Math.min(depths.at(-1) ?? 0, MAX_LIST_DEPTH) + 1 }, (_, depth) =>
          depths.includes(depth),
        );
        this.#claims.push({
          slot,
          path: path.map(internalized),
          view: internalized(view),
          counted,
          splitters: splittersOf(path, spaceDelimitedClaims),
        });
      } else if ('name' in input) {
        (input.kind === 'header' ? this.#headers : this.#attributes).push({ slot, name: internalized(input.name) });
      } else {
        this.#ofConnection.push({ slot, name: internalized(input.kind) });
      }
    });
  }

  /** Returns the code that refuses every call on this connection, or 0. */
  connection(info: ConnectionInfo): number {
    if (!isRecord(info)) return Code.INVALID_REQUEST;
    const slots = this.#slots;
    const epoch = slots.begin();
    const { peer, local } = info;
    const port = local?.port ?? undefined;
    if (!isRecord(peer ?? ABSENT) || !isRecord(local ?? ABSENT) || (port !== undefined && !isPort(port))) {
      return Code.INVALID_REQUEST;
    }
    slots.set(Slot.PEER_IP, peer?.ip, Encoding.UTF8);
    slots.set(Slot.LOCAL_IP, local?.ip, Encoding.UTF8);
    for (const { slot, name } of this.#ofConnection) {
      if (name === 'sni') {
        slots.set(slot, info.sni ?? '', Encoding.UTF8);
      } else if (name === 'port') {
        slots.set(slot, port === undefined ? undefined : nibblesOf(port, Format.PORT_NIBBLES), Encoding.WIRE);
      } else {
        this.#peerNames(slot, peer, name === 'peerName');
      }
    }
    return slots.refusal(epoch);
  }

  /** Returns the code that refuses the call, or 0. */
  call(call: Call): number {
    if (typeof call !== 'object' || call === null) return Code.INVALID_REQUEST;
    const slots = this.#slots;
    const epoch = slots.begin();
    slots.set(Slot.TARGET, call.path ?? own(call.headers, ':path'), Encoding.WIRE);
    slots.set(Slot.REMOTE_IP, call.remoteIp, Encoding.UTF8);
    if (this.#headers.length > 0) this.#writeHeaders(call);
    if (this.#claims.length > 0) this.#writeClaims(call);
    if (this.#attributes.length > 0) this.#writeAttributes(call);
    return slots.refusal(epoch);
  }

  #peerNames(slot: number, peer: Peer | undefined, withOthers: boolean): void {
    const principal = peer?.principal ?? undefined;
    this.#slots.open(slot);
    if (principal === undefined) return;
    this.#slots.add(principal, Encoding.UTF8);
    if (withOthers) this.#addAll(peer?.otherNames, Encoding.UTF8);
  }

  #writeHeaders(call: Call): void {
    const { headers } = call;
    if (!isRecordOrAbsent(headers)) this.#slots.refuse(Code.INVALID_REQUEST);
    for (let place = 0; place < this.#headers.length; place++) {
      const { slot, name } = this.#headers[place] as NamedSlot;
      let value: NamedValues[string];
      if (name === ':method') value = call.method ?? own(headers, name);
      else if (name === ':authority') value = call.host ?? own(headers, name) ?? own(headers, 'host');
      else value = own(headers, name);
      if (typeof value === 'string' || value === undefined) {
        this.#slots.set(slot, value, Encoding.WIRE);
      } else {
        this.#slots.open(slot);
        this.#addAll(isTextList(value) ? joinRepeats(name, value) : value, Encoding.WIRE);
      }
    }
  }

  #writeAttributes({ attributes }: Call): void {
    if (!isRecordOrAbsent(attributes)) this.#slots.refuse(Code.INVALID_REQUEST);
    for (const { slot, name } of this.#attributes) {
      this.#slots.open(slot);
      this.#addAll(own(attributes, name), Encoding.UTF8);
    }
  }

  #addAll(values: unknown, encoding: Encoding): void {
    if (Array.isArray(values)) for (let at = 0; at < values.length; at++) this.#slots.add(values[at], encoding);
    else if (values !== undefined && values !== null) this.#slots.add(values, encoding);
  }

  #writeClaims({ claims }: Call): void {
    if (!isRecordOrAbsent(claims)) this.#slots.refuse(Code.INVALID_REQUEST);
    for (let place = 0; place < this.#claims.length; place++) {
      const input = this.#claims[place] as ClaimSlot;
      this.#slots.open(input.slot);
      this.#addClaim(input, claimAt(claims, input.path, input.splitters), 0);
    }
  }

  #addClaim(input: ClaimSlot, value: unknown, depth: number): void {
    const { counted, view } = input;
    if (counted[depth]) this.#addInView(view, value);
    if (!Array.isArray(value) || depth + 1 >= counted.length) return;
    // The deepest list is the usual one, and a call for each of its items would cost as much as copying them.
    const isDeepest = depth + 2 === counted.length && counted[depth + 1];
    for (let at = 0; at < value.length; at++) {
      if (isDeepest) this.#addInView(view, value[at]);
      else this.#addClaim(input, value[at], depth + 1);
    }
  }

  #addInView(view: ClaimSlot['view'], value: unknown): void {
    if (view === 'string') {
      if (typeof value === 'string') this.#slots.add(value, Encoding.UTF8);
    } else if (view === 'number') {
      if (typeof value === 'number') this.#slots.addNumber(value);
    } else if (value !== undefined) {
      this.#slots.add(claimTypeOf(value), Encoding.UTF8);
    }
  }
}

/** The copy of a string that V8 uses for property names, which compares and looks up by address. */
function internalized<Name extends string>(name: Name): Name {
  return Object.keys({ [name]: true })[0] as Name;
}

function own(values: NamedValues | undefined, name: string): NamedValues[string] {
  const value = values?.[name];
  return value !== undefined && Object.hasOwn(values as NamedValues, name) ? value : undefined;
}

function isObject(value: unknown): value is { readonly get?: unknown } {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** A `Map`, `Headers` or gRPC `Metadata` would seem to hold nothing, and so slip past a DENY rule. */
function isRecord(value: unknown): boolean {
  return isObject(value) && typeof value.get !== 'function';
}

/** For a call's fields. It reads `get` itself, so that V8's cache for that read sees none of a connection's shapes. */
function isRecordOrAbsent(value: unknown): boolean {
  return value === undefined || value === null || (isObject(value) && typeof value.get !== 'function');
}

function isTextList(value: unknown): value is readonly string[] {
  return Array.isArray(value) && value.every((item) => typeof item === 'string');
}
