// What is settled once for a connection:
//   fields | the peer's address | for each stage, its first rule that the connection alone satisfies | summary | facts
// Facts are a bit each. The summary has a bit for each 64 of them, so that the few true ones are found quickly.
import { Header } from '../src/bytecode/format';

export const enum State {
  PROGRAM = 0,
  /** A refusal that every call gets, or 0. */
  REFUSAL = 4,
  SUMMARY = 8,
  FACTS = 12,
  ADDRESS_LENGTH = 16,
  /** `ADDRESS_SIZE` bytes. */
  ADDRESS = 20,
  STAGE_RANKS = 56,
}

function bytesForBits(count: i32): i32 {
  return ((count + 63) >> 6) << 3;
}

export function newConnection(program: i32): i32 {
  const factBytes = bytesForBits(load<i32>(program, Header.FACT_COUNT));
  const summary = State.STAGE_RANKS + 4 * load<i32>(program, Header.STAGE_COUNT);
  const facts = summary + bytesForBits(factBytes >> 3);
  const connection = <i32>heap.alloc(facts + factBytes);
  memory.fill(connection, 0, facts + factBytes);
  store<i32>(connection, program, State.PROGRAM);
  store<i32>(connection, connection + summary, State.SUMMARY);
  store<i32>(connection, connection + facts, State.FACTS);
  return connection;
}

export function clearFacts(connection: i32): void {
  const summary = load<i32>(connection, State.SUMMARY);
  const facts = load<i32>(connection, State.FACTS);
  for (let at = summary; at < facts; at += 8) {
    for (let words = load<i64>(at); words !== 0; words &= words - 1) {
      store<i64>(facts + 8 * (8 * (at - summary) + <i32>ctz(words)), 0);
    }
    store<i64>(at, 0);
  }
}

function setBit(bits: i32, place: i32): void {
  store<u8>(bits + (place >> 3), <i32>load<u8>(bits + (place >> 3)) | (1 << (place & 7)));
}

export function setFact(connection: i32, fact: i32): void {
  setBit(load<i32>(connection, State.FACTS), fact);
  setBit(load<i32>(connection, State.SUMMARY), fact >> 6);
}

export function hasFact(connection: i32, fact: i32): bool {
  return ((<i32>load<u8>(load<i32>(connection, State.FACTS) + (fact >> 3)) >> (fact & 7)) & 1) !== 0;
}
