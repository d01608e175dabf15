// The matcher's exports. They take and return numbers alone; src/engine/abi.ts says what lies in memory.
import { ActionCode, Format, Header, Slot, StageEntry } from '../src/bytecode/format';
import { Code, Scratch, Value } from '../src/engine/abi';
import { ADDRESS_SIZE, parseAddress } from './address';
import { clearFacts, State } from './connection';
import { preparePath } from './path';
import { COLLECT_FACTS, searchFromTop } from './search';
import { forgetOverflow, overflowed } from './tries';
import { forgetDerived, setValue, slotValue } from './values';

export { newConnection } from './connection';

export function allocate(size: i32): i32 {
  return <i32>heap.alloc(size);
}

export function release(address: i32): void {
  heap.free(address);
}

/** Runs all that depends on the connection alone. `refusal` is a code from the host, or 0. */
export function connect(connection: i32, refusal: i32): void {
  store<i32>(connection, refusal !== 0 ? refusal : settle(connection), State.REFUSAL);
}

function settle(connection: i32): i32 {
  const program = load<i32>(connection, State.PROGRAM);
  const peer = slotValue(Slot.PEER_IP);
  forgetDerived();
  forgetOverflow();
  if (!parseAddress(peer, connection + State.ADDRESS)) return Code.INVALID_REQUEST;
  if (!parseAddress(slotValue(Slot.LOCAL_IP), Scratch.ADDRESSES)) return Code.INVALID_REQUEST;
  store<i32>(connection, load<i32>(peer, Value.START) === 0 ? 0 : load<i32>(peer, Value.LENGTH), State.ADDRESS_LENGTH);

  clearFacts(connection);
  searchFromTop(program, connection, load<i32>(program, Header.FACT_SEARCH), COLLECT_FACTS);
  const stages = program + load<i32>(program, Header.STAGES);
  for (let place = 0; place < load<i32>(program, Header.STAGE_COUNT); place++) {
    const first = load<i32>(stages + place * StageEntry.SIZE, StageEntry.CONNECTION_SEARCH);
    store<i32>(connection + 4 * place, searchFromTop(program, connection, first, Format.UNBOUNDED), State.STAGE_RANKS);
  }
  return overflowed ? Code.TOO_LARGE : Code.PASSED;
}

/** Decides the call in the slots, by the stages from `from` up to `to`. Returns a `Code`. */
export function decide(connection: i32, from: i32, to: i32): i32 {
  const refusal = inline.always(prepareCall(connection));
  if (refusal !== 0) return refusal;

  const program = load<i32>(connection, State.PROGRAM);
  const firstRuleCode = Code.FIRST_STAGE + load<i32>(program, Header.STAGE_COUNT);
  let code: i32 = Code.PASSED;
  let noteCount = 0;
  for (let place = from; place < to; place++) {
    const stage = program + load<i32>(program, Header.STAGES) + place * StageEntry.SIZE;
    const settled = load<i32>(connection + 4 * place, State.STAGE_RANKS);
    const rank = inline.always(searchFromTop(program, connection, load<i32>(stage, StageEntry.CALL_SEARCH), settled));
    const action = <i32>load<u8>(stage, StageEntry.ACTION);
    const decides = action <= ActionCode.DENY && load<u8>(stage, StageEntry.DRY_RUN) === 0;
    if (rank === Format.UNBOUNDED) {
      if (!decides || action === ActionCode.DENY) continue;
      code = Code.FIRST_STAGE + place;
      break;
    }
    const rule = load<i32>(stage, StageEntry.FIRST_RULE) + rank;
    if (decides) {
      code = firstRuleCode + rule;
      if (action === ActionCode.DENY) break;
    } else {
      store<i32>(4 * noteCount++, rule, Scratch.NOTES);
      store<i32>(Scratch.NOTE_COUNT, noteCount);
    }
  }
  if (overflowed) return Code.TOO_LARGE;
  return noteCount === 0 ? code : ~code;
}

function prepareCall(connection: i32): i32 {
  const refusal = load<i32>(connection, State.REFUSAL);
  if (refusal !== 0) return refusal;
  forgetDerived();
  forgetOverflow();
  const remote = slotValue(Slot.REMOTE_IP);
  if (load<i32>(remote, Value.START) === 0) {
    const length = load<i32>(connection, State.ADDRESS_LENGTH);
    inline.always(setValue(remote, length === 0 ? 0 : connection + State.ADDRESS, length));
  } else if (!parseAddress(remote, Scratch.ADDRESSES + ADDRESS_SIZE)) {
    return Code.INVALID_REQUEST;
  }
  const flags = load<i32>(load<i32>(connection, State.PROGRAM), Header.PATH_FLAGS);
  return inline.always(preparePath(flags)) ? Code.PASSED : Code.INVALID_PATH;
}
