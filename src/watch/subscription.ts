/** Receives what a source finds. */
export interface Subscriber<Value> {
  /** A whole new value, replacing the last. Throws to refuse it; the source then reports or NACKs that. */
  update(value: Value): void;
  /** A fault. The last good value stays in force, and the source keeps trying. */
  error(error: Error): void;
  /** Any fault is over, and the last value is the current one. A new value says as much. */
  recovered?(): void;
}

/** A running watch. */
export interface Subscription {
  /** Stops it. Once this resolves it holds no timer, socket or thread, and calls its subscriber no more. */
  close(): Promise<void>;
}
