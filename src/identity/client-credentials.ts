import { MeshwardError, printable } from '../errors.js';
import { describeUrl, fetchJson, HttpStatusError, parseHttpUrl } from '../network/http.js';
import type { TokenSource } from '../network/token-source.js';
import { checkOptions, invalidOption, oneOf, PATH, required, TEXT, TEXTS } from './options.js';
import { webPkiOptions } from './read-file.js';

/** Options of {@link clientCredentials}. */
export interface ClientCredentialsOptions {
  /** The authorization server's token endpoint. */
  readonly tokenUrl: string;
  readonly clientId: string;
  readonly clientSecret: string;
  readonly scopes?: readonly string[] | undefined;
  /** For servers that take the token's audience as a parameter. */
  readonly audience?: string | undefined;
  /** Where the secret goes: in an `Authorization: Basic` header, the default, or in the form. */
  readonly secretIn?: 'header' | 'body' | undefined;
  /** The path of the roots that sign the server's certificate. Defaults to Node's public CAs. */
  readonly roots?: string | undefined;
  /** Allows an `http` URL, over which anyone on the network can read the secret. */
  readonly insecure?: boolean | undefined;
}

/** Tokens by OAuth 2's client credentials grant. Each is fetched when it is asked for. */
export function clientCredentials(options: ClientCredentialsOptions): TokenSource {
  checkOptions('clientCredentials', options, {
    tokenUrl: required(TEXT),
    clientId: required(TEXT),
    clientSecret: required(TEXT),
    scopes: TEXTS,
    audience: TEXT,
    secretIn: oneOf('header', 'body'),
    roots: PATH,
    insecure: oneOf(true, false),
  });
  const url = parseHttpUrl(options.tokenUrl);
  if (url.protocol !== 'https:' && !options.insecure) {
    throw invalidOption('clientCredentials: tokenUrl must be https, unless insecure is set');
  }
  const request = requestOf(options);
  return {
    async token() {
      const tls = await webPkiOptions(options.roots);
      const reply = await fetchJson(url, { method: 'POST', ...request, tls }).catch(explainRefusal);
      const { access_token: token, token_type: type = 'bearer' } = Object(reply);
      if (TEXT.holds(token) && String(type).toLowerCase() === 'bearer') return token;
      throw new MeshwardError('ERR_SOURCE_UNAVAILABLE', `${describeUrl(url)} answered without a bearer token`);
    },
  };
}

function requestOf({ clientId, clientSecret, scopes, audience, secretIn = 'header' }: ClientCredentialsOptions) {
  const form = new URLSearchParams({
    grant_type: 'client_credentials',
    ...(scopes?.length && { scope: scopes.join(' ') }),
    ...(audience && { audience }),
    ...(secretIn === 'body' && { client_id: clientId, client_secret: clientSecret }),
  });
  // RFC 6749, 2.3.1: each half is form-encoded first.
  const basic = new URLSearchParams([[clientId, clientSecret]]).toString().replace('=', ':');
  const headers = {
    accept: 'application/json',
    'content-type': 'application/x-www-form-urlencoded',
    ...(secretIn === 'header' && { authorization: `Basic ${Buffer.from(basic).toString('base64')}` }),
  };
  return { headers, body: form.toString() };
}

/** Keeps OAuth's error code and drops the rest of the body, in which some servers repeat the request. */
function explainRefusal(error: unknown): never {
  if (!(error instanceof HttpStatusError)) throw error;
  const code = /"error"\s*:\s*"([a-z_]{1,40})"/.exec(error.body)?.[1];
  throw new MeshwardError(error.code, printable(code ? `${error.message}: ${code}` : error.message));
}
