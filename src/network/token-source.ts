/** Supplies the workload's own JWT. It is asked afresh for each request that needs one. */
export interface TokenSource {
  token(): Promise<string>;
}
