// The text of a key set, which is checked when a policy is compiled and read when it is loaded.

/** A string in either kind of quotes, a bare word, or a trailing comma. Every branch matches once begun, so it is linear. */
const LEXEME = /"((?:[^"\\]+|\\.)*)"?|'((?:[^'\\]+|\\.)*)'?|([A-Za-z_$][\w$]*)(\s*:)?|,(?=\s*[\]}])/gs;

/**
 * Parses as Envoy does, with protobuf's parser: JSON, but also trailing commas, single quotes, unquoted names and line
 * breaks in strings. Undefined for other text; the parser's message is dropped, as it may quote a secret.
 */
export function parseKeySetText(text: string): unknown {
  try {
    return JSON.parse(text.replace(LEXEME, asStrictJson));
  } catch {
    return undefined;
  }
}

/** Google's form of a key set: a map from key ID to PEM certificate. */
export function isCertificateMap(set: unknown): set is Readonly<Record<string, string>> {
  const values = typeof set === 'object' && set !== null && !Array.isArray(set) ? Object.values(set) : [];
  return (
    values.length > 0 && values.every((pem) => typeof pem === 'string' && pem.startsWith('-----BEGIN CERTIFICATE-----'))
  );
}

function asStrictJson(
  lexeme: string,
  doubleQuoted?: string,
  singleQuoted?: string,
  word?: string,
  colon?: string,
): string {
  if (word !== undefined) return colon ? `"${word}":` : word;
  const content = doubleQuoted ?? singleQuoted;
  if (content === undefined) return '';
  if (lexeme.length !== content.length + 2) throw new SyntaxError('a string has no end');
  const escaped = content.replace(/\\.|["\t\r\n]/gs, (part) => {
    if (part === "\\'") return "'";
    return part.length === 1 ? JSON.stringify(part).slice(1, -1) : part;
  });
  return `"${escaped}"`;
}
