/** A call as its protocol delivered it. */
export interface Message {
  readonly method: string | undefined;
  /** Absent when it is missing or malformed, which refuses the call. */
  readonly host: string | undefined;
  readonly path: string | undefined;
  /** Lower-case names and their values in turn. */
  readonly rawHeaders: readonly string[];
  readonly isHttp2: boolean;
  readBody(maxBytes: number): Promise<Buffer>;
}
