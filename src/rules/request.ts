/** What stays the same for every call on a connection. A missing field is absent, as in Envoy. */
export interface ConnectionInfo {
  readonly peer?: Peer | undefined;
  readonly local?: Endpoint | undefined;
  readonly sni?: string | undefined;
}

/** One end of a connection. */
export interface Endpoint {
  readonly ip?: string | undefined;
  readonly port?: number | undefined;
}

/** The calling end of a connection. */
export interface Peer extends Endpoint {
  /** The SPIFFE ID, already validated. Absent means plaintext. */
  readonly principal?: string | undefined;
  /** The certificate's DNS names and subject, which Envoy's `authenticated` also tests. */
  readonly otherNames?: readonly string[] | undefined;
}

/** Values by name; a list is a repeated value. */
export type NamedValues = { readonly [name: string]: string | readonly string[] | undefined };

/** A verified token's payload. */
export type Claims = { readonly [name: string]: unknown };

/**
 * One call. In `method`, `host`, `path` and `headers` each character is one byte, as Node delivers them.
 * A string with a character above U+00FF cannot have come that way, so it is read as UTF-8 text.
 */
export interface Call {
  readonly method?: string | undefined;
  readonly host?: string | undefined;
  /** As sent, with its query. The engine normalises it. */
  readonly path?: string | undefined;
  /** Names are lower case. */
  readonly headers?: NamedValues | undefined;
  readonly claims?: Claims | undefined;
  /** The original client's address. Defaults to the peer's. */
  readonly remoteIp?: string | undefined;
  /** The application's own attributes, which policies test as `request.attributes[name]`. */
  readonly attributes?: NamedValues | undefined;
}

/** A call together with its connection. */
export interface Request extends ConnectionInfo, Call {}
