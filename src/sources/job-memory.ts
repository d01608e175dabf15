import { getHeapStatistics } from 'node:v8';

const MB = 2 ** 20;
/** A generous bound on the heap that compiling takes for each byte of input. Ordinary rules take about 100. */
const HEAP_PER_INPUT_BYTE = 400;
/** The rest is left for the server, and for what a compile holds outside its heap. */
const SHARE_OF_FREE_MEMORY = 0.75;
const LEAST_HEAP_MB = 64;
const HEAP_FLAG = /--max[-_](?:old[-_]space[-_]size(?:[-_]percentage)?|heap[-_]size)=\d+/g;

/** The heap that fits in the container beside this process, where that is less than V8 would allow. */
export function containerHeapMb(): number | undefined {
  const free = (process.constrainedMemory() || Infinity) - process.memoryUsage.rss();
  const share = SHARE_OF_FREE_MEMORY * free;
  return share < getHeapStatistics().heap_size_limit ? Math.max(LEAST_HEAP_MB, Math.floor(share / MB)) : undefined;
}

/** Node's flags that give a child process the heap that a thread would have. */
export function heapFlags(): string[] {
  const inContainer = containerHeapMb();
  if (inContainer) return [`--max-old-space-size=${inContainer}`];
  return [process.env.NODE_OPTIONS, ...process.execArgv].join(' ').match(HEAP_FLAG) ?? [];
}

/** Whether a job's input is large enough that the job could fill its heap. */
export function mayFillHeap(input: unknown): boolean {
  // V8's own figure includes the young generation, which can be most of a small heap.
  const oldSpaceMb = Number(/space[-_]size=(\d+)$/.exec(heapFlags().at(-1) ?? '')?.[1]) || Infinity;
  const heapBytes = Math.min(getHeapStatistics().heap_size_limit, oldSpaceMb * MB);
  let bytesLeft = heapBytes / HEAP_PER_INPUT_BYTE;
  for (const pending = [input]; pending.length > 0 && bytesLeft >= 0; ) {
    const value = pending.pop();
    if (typeof value === 'string') bytesLeft -= value.length;
    else if (ArrayBuffer.isView(value)) bytesLeft -= value.byteLength;
    else if (typeof value === 'object' && value) {
      const parts = value instanceof Map || value instanceof Set ? [...value] : Object.values(value);
      for (const part of parts) pending.push(part);
      bytesLeft -= parts.length;
    }
  }
  return bytesLeft < 0;
}

export const OUT_OF_MEMORY = {
  code: 'ERR_LIMIT_EXCEEDED',
  message:
    'compiling the policy ran out of memory, and is not tried again until the policy changes; give the process more ' +
    '(node --max-old-space-size, and the container\'s limit), use fewer rules, or load a .mwb file from "meshward compile"',
} as const;
