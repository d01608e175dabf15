// Seeded choices, and raw calls whose handlers are recorded.
import { createHash } from 'node:crypto';
import { runs } from '../../engine/rule-sets.mjs';
import { connectHttp2, sendHttp1 } from '../envoy/wire.mjs';

/** Streams open at once on a connection. */
const WINDOW = 40;

/** Each name has its own stream of choices, under `PROPERTY_SEED`. */
export function choices(name) {
  let state =
    createHash('sha1')
      .update(`${runs(1).seed} ${name}`)
      .digest()
      .readUInt32LE() | 1;
  // Marsaglia's xorshift: the search for odd paths makes millions of choices.
  const below = (limit) => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return Math.floor(((state >>> 0) / 2 ** 32) * limit);
  };
  return {
    below,
    oneIn: (limit) => below(limit) === 0,
    pick: (list) => list[below(list.length)],
    some: (least, most, make) => Array.from({ length: least + below(most - least + 1) }, make),
  };
}

/** Handlers call `ran` with the `headers` that they got, and anything else to be checked. */
export function recording() {
  const handled = new Map();
  let sent = 0;

  /** Gives each call with its `status`, and with `ran` if it reached a handler. */
  async function send(target, calls) {
    const one = async (call, shared) => {
      const { method, host, path, headers, body, http1 } = call;
      const id = String(sent++);
      const pseudo = { ':method': method, ':scheme': 'http', ':authority': host, ':path': path };
      const fields = [...Object.entries(pseudo), ['x-call', id], ...headers];
      const { status } = await (http1 ? sendHttp1(target, fields, body) : shared.send(fields, body));
      const ran = handled.get(id);
      handled.delete(id);
      return { call, status, ran };
    };
    const results = [];
    for (let at = 0; at < calls.length; at += WINDOW) {
      const shared = await connectHttp2({
        ...target,
        secure: target.secure && { ...target.secure, ALPNProtocols: ['h2'] },
      });
      results.push(...(await Promise.all(calls.slice(at, at + WINDOW).map((call) => one(call, shared)))));
      shared.close();
    }
    return results;
  }
  return { send, ran: (seen) => handled.set(seen.headers['x-call'], seen) };
}

/** Counts a test's calls, and keeps those that reached a handler which they must not. */
export class Tally {
  counts = { calls: 0, ran: 0, refused: 0, wrong: 0 };
  examples = [];

  add(results, isWrong, context) {
    for (const { call, status, ran } of results) {
      this.counts.calls++;
      if (ran) this.counts.ran++;
      else if (status === 403) this.counts.refused++;
      if (!ran || !isWrong(ran)) continue;
      this.counts.wrong++;
      this.examples.push(JSON.stringify({ ...context, call, ran: ran.route ?? ran.headers }));
    }
  }

  /** Fails with the shortest wrong calls, or if the calls were too easy or too hard to show anything. */
  conclude(t) {
    const { calls, ran, refused, wrong } = this.counts;
    t.diagnostic(JSON.stringify(this.counts));
    const shortest = this.examples.sort((one, other) => one.length - other.length).slice(0, 8);
    if (wrong > 0) throw new Error([`${wrong} calls reached what the policy guards`, ...shortest].join('\n'));
    if (Math.min(ran, refused) < calls / 20) throw new Error('too few calls ran, or too few were refused');
  }
}
