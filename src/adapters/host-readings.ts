import { NO_READINGS, type Reading } from '../guard/readings.js';

const NAME_AND_PORT = /^(\[[^\]]*\]|[^:]*)(:\d*$)?/;

/** The other hosts that frameworks take this one for. A port stays, as Istio's rules name it. */
export function hostReadings(host: string): readonly Reading[] {
  // Koa takes the first of a list.
  const hosts = [host, host.split(',', 1)[0] as string].flatMap((one) => {
    const [wellFormed = '', name = '', port = ''] = NAME_AND_PORT.exec(one) ?? [];
    // A URL parser decodes escapes, and has one spelling for an address or a port.
    const parsed = URL.canParse(`http://${name}`) ? new URL(`http://${name}`).hostname : name;
    return [one, wellFormed, parsed + port.replace(/^:0*$|(?<=:)0+/, '')];
  });
  const others = [...new Set(hosts)].filter((other) => other !== host && other !== host.toLowerCase());
  return others.length > 0 ? others.map((other) => ({ variant: { host: other } })) : NO_READINGS;
}
