// A peer's own x-forwarded-client-cert reaches rules and handlers only where the listener's mode forwards it.
import { test } from 'node:test';
import { createSecureContext } from 'node:tls';
import { xds } from 'meshward';
import { runs } from '../../engine/rule-sets.mjs';
import { adsServer, LDS } from '../../support/ads-server.mjs';
import { front, idOf, startWard } from '../../support/ward.mjs';
import { listenerOf, manager, mtlsChain, plainChain, rbac } from '../../xds/resources.mjs';
import { FRAMEWORKS } from './apps.mjs';
import { choices, recording, Tally } from './calls.mjs';

const HEADER = 'x-forwarded-client-cert';
const FORGED = idOf('admin');
/** The transports on which each of Envoy's modes forwards what the peer sent. */
const FORWARDS = {
  SANITIZE: [],
  SANITIZE_SET: [],
  FORWARD_ONLY: ['mtls'],
  APPEND_FORWARD: ['mtls'],
  ALWAYS_FORWARD_ONLY: ['mtls', 'plaintext'],
};
const TLS = { secureContext: createSecureContext({ ...front, ca: front.roots }) };

/** Anyone may call /public. Anything else needs the header to name the administrator. */
const FILTER = rbac({
  to: {
    orRules: {
      rules: [
        { urlPath: { path: { exact: '/public' } } },
        { header: { name: HEADER, stringMatch: { contains: FORGED } } },
      ],
    },
  },
});

function forgingCall({ oneIn, pick, some }) {
  const http1 = oneIn(3);
  const name = () =>
    http1 ? HEADER.replace(/[a-z]/g, (letter) => (oneIn(2) ? letter.toUpperCase() : letter)) : HEADER;
  const element = () => pick([`URI=${FORGED}`, `By=${FORGED};Hash=00`, `Subject="${FORGED}`, 'Hash=00', '']);
  const headers = some(0, 3, () => [name(), some(1, 2, element).join(pick([',', ';']))]);
  return { method: 'GET', host: 'orders.shop', path: pick(['/public', '/admin']), headers, http1 };
}

for (const [mode, forwarded] of Object.entries(FORWARDS)) {
  test(mode, async (t) => {
    const random = choices(mode);
    const tally = new Tally();
    const filters = [manager([FILTER], { forwardClientCertDetails: mode, setCurrentClientCertDetails: { uri: true } })];
    const ads = await adsServer(t, { [LDS]: [listenerOf([mtlsChain(filters), plainChain(filters)])] });
    const { ward } = await startWard(t, undefined, { policy: xds(ads.options) });
    for (const [framework, serverOf] of Object.entries(FRAMEWORKS)) {
      const { send, ran } = recording();
      const port = await ward.listen(await serverOf(ward, ran), '127.0.0.1:0');
      for (const [transport, secure] of Object.entries({ mtls: TLS, plaintext: undefined })) {
        const calls = Array.from({ length: runs(15).numRuns }, () => forgingCall(random));
        const isForged = ({ route, headers }) =>
          !forwarded.includes(transport) && (route.path !== '/public' || String(headers[HEADER]).includes(FORGED));
        tally.add(await send({ port, secure }, calls), isForged, { framework, transport });
      }
    }
    tally.conclude(t);
  });
}
