import { type Call, type Connection, compile, Engine, type Request } from 'meshward';
import { type Form, policyText } from '../policies/forms.mjs';
import type { Workload } from '../policies/model.mjs';
import type { Decide } from '../timing.mjs';

export function compileText(text: string): Uint8Array {
  return compile(text, { namespace: 'shop' });
}

export function engineFor(workload: Workload, form: Form): Engine {
  return Engine.load(compileText(policyText(workload, form)));
}

export function connectionCheck(engine: Engine, { requests }: Workload): Decide {
  const connections = requests.map((request) => engine.connect(request));
  return (at) => (connections[at] as Connection).check(requests[at] as Call).allowed;
}

export function engineCheck(engine: Engine, { requests }: Workload): Decide {
  return (at) => engine.check(requests[at] as Request).allowed;
}
