import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { get, type IncomingMessage } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { type Engine, type PolicySource, policyFiles, type Request, Ward } from 'meshward';

setFlagsFromString('--expose-gc');
const collect: () => void = runInNewContext('gc');

const CHECKPOINTS = [0.1, 0.5, 1];

/** The heap, and all outside it that the heap holds, which includes the matcher's memory. */
async function heldBytes(): Promise<number> {
  for (let round = 0; round < 3; round++) {
    collect();
    await setTimeout(20);
  }
  const { heapUsed, external } = process.memoryUsage();
  return heapUsed + external;
}

/** Megabytes held after a tenth, a half and all of the steps. */
async function heldDuring(steps: number, step: (count: number) => Promise<void> | undefined): Promise<number[]> {
  const held: number[] = [];
  let count = 0;
  for (const share of CHECKPOINTS) {
    while (count < share * steps) await step(count++);
    held.push((await heldBytes()) / 2 ** 20);
  }
  return held;
}

/** Resident bytes, in and outside the heap. There are so many connections that all else is lost among them. */
export async function bytesPerConnection(engine: Engine, requests: readonly Request[]): Promise<number> {
  const count = 400_000;
  await heldBytes();
  const before = process.memoryUsage.rss();
  const connections = Array.from({ length: count }, (_, at) => engine.connect(requests[at % requests.length]));
  await heldBytes();
  const after = process.memoryUsage.rss();
  for (const connection of connections) connection.close();
  return (after - before) / count;
}

export function heldOverConnections(count: number, engine: Engine, requests: readonly Request[]): Promise<number[]> {
  return heldDuring(count, (at): undefined => {
    const request = requests[at % requests.length] as Request;
    const connection = engine.connect(request);
    if (connection.check(request).allowed !== (at % 2 === 0)) throw new Error(`a wrong verdict on connection ${at}`);
    connection.close();
  });
}

/** A live ward gets the two policies by turns. After each swap, a call on a kept connection must get its verdict. */
export async function heldOverSwaps(count: number, allowing: string, denying: string): Promise<number[]> {
  const folder = mkdtempSync(join(tmpdir(), 'meshward-bench-'));
  const sources = [allowing, denying].map((text, place) => {
    writeFileSync(join(folder, `${place}.yaml`), text);
    return policyFiles(join(folder, `${place}.yaml`));
  });
  const swaps: (() => void)[] = [];
  const policy: PolicySource = {
    description: 'two policies by turns',
    watch(context, subscriber) {
      const subscriptions = sources.map((source, place) =>
        source.watch(context, {
          ...subscriber,
          update(snapshot) {
            swaps[place] = () => subscriber.update(structuredClone(snapshot));
            if (swaps[0] && swaps[1]) subscriber.update(snapshot);
          },
        }),
      );
      return { close: async () => void (await Promise.all(subscriptions.map((one) => one.close()))) };
    },
  };
  const ward = await Ward.start({ workload: { namespace: 'shop' }, policy, identity: false });
  try {
    const server = ward.httpServer((_, response) => response.end());
    const port = await ward.listen(server, '127.0.0.1:0');
    return await heldDuring(count, async (at) => {
      swaps[at % 2]?.();
      const [response] = (await once(get(`http://127.0.0.1:${port}/swapped`), 'response')) as [IncomingMessage];
      await once(response.resume(), 'end');
      if (response.statusCode !== (at % 2 === 0 ? 200 : 403)) throw new Error(`a wrong verdict after swap ${at}`);
    });
  } finally {
    await ward.close();
    rmSync(folder, { recursive: true });
  }
}
