export const enum Char {
  TAB = 0x09,
  NEWLINE = 0x0a,
  RETURN = 0x0d,
  SPACE = 0x20,
  QUOTE = 0x22,
  HASH = 0x23,
  PERCENT = 0x25,
  PLUS = 0x2b,
  MINUS = 0x2d,
  DOT = 0x2e,
  SLASH = 0x2f,
  ZERO = 0x30,
  COLON = 0x3a,
  SEMICOLON = 0x3b,
  LESS = 0x3c,
  GREATER = 0x3e,
  QUESTION = 0x3f,
  UPPER_A = 0x41,
  BACKSLASH = 0x5c,
  CARET = 0x5e,
  UNDERSCORE = 0x5f,
  BACKTICK = 0x60,
  LOWER_A = 0x61,
  OPEN_BRACE = 0x7b,
  CLOSE_BRACE = 0x7d,
  TILDE = 0x7e,
  DELETE = 0x7f,
}

const LOWER_CASE_BIT = 0x20;

export function isDigit(byte: i32): bool {
  return <u32>(byte - Char.ZERO) < 10;
}

export function isWordByte(byte: i32): bool {
  return isDigit(byte) || <u32>((byte | LOWER_CASE_BIT) - Char.LOWER_A) < 26 || byte === Char.UNDERSCORE;
}

export function isBlank(byte: i32): bool {
  return byte === Char.SPACE || (byte >= Char.TAB && byte <= Char.RETURN);
}

/** Negative for a byte that is no hexadecimal digit. */
export function hexValue(byte: i32): i32 {
  if (isDigit(byte)) return byte - Char.ZERO;
  const letter = (byte | LOWER_CASE_BIT) - Char.LOWER_A;
  return <u32>letter < 6 ? letter + 10 : -1;
}

export function hexDigit(value: i32): i32 {
  return value < 10 ? Char.ZERO + value : Char.UPPER_A + value - 10;
}
