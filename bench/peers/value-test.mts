import { type Field, ipv4Number, regExpOf } from '../policies/model.mjs';

/** Plain JavaScript for one value of a clause, with all that can be done beforehand done. */
export function valueTest(field: Field, value: string): (text: string) => boolean {
  const pattern = regExpOf(field, value);
  if (pattern) return (text) => pattern.test(text);
  if (field === 'remoteIp') {
    const [address = '', length] = value.split('/');
    const [network, freeBits] = [ipv4Number(address), 32 - Number(length)];
    return (text) => (ipv4Number(text) ^ network) >>> freeBits === 0;
  }
  const literal = value.replace('*', '');
  if (value.startsWith('*')) return (text) => text.endsWith(literal);
  return value.endsWith('*') ? (text) => text.startsWith(literal) : (text) => text === literal;
}
