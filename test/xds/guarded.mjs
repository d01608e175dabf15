// A guarded HTTP server whose config comes from a scripted ADS server, and calls to it over mTLS.
import { identityFiles, Ward, xds } from 'meshward';
import { adsServer } from '../support/ads-server.mjs';
import { http1 } from '../support/callers.mjs';
import { authority, identityPaths } from '../support/pki.mjs';
import { serveHttp } from '../support/ward.mjs';
import { FRONT } from './resources.mjs';

export const mesh = authority();
export const ORDERS = 'spiffe://cluster.local/ns/shop/sa/orders';
const [own, front] = [ORDERS, FRONT].map((id) => mesh.issue(id));

/** `call` is FRONT's. `heard` keeps the messages of faults and warnings. */
export async function guardedBy(t, policy, options) {
  const heard = { fault: [], warning: [] };
  const ward = await Ward.start({
    workload: { namespace: 'shop', labels: { app: 'orders' } },
    policy,
    identity: identityFiles(identityPaths(own)),
    on: Object.fromEntries(Object.entries(heard).map(([name, list]) => [name, ({ message }) => list.push(message)])),
    ...options,
  });
  t.after(() => ward.close({ graceMs: 0 }));
  const { port } = await serveHttp(ward);
  return { ward, heard, call: (request) => http1(port, { svid: front, ...request }) };
}

export async function guarded(t, resources, xdsOptions, wardOptions) {
  const ads = await adsServer(t, resources);
  return { ads, ...(await guardedBy(t, xds({ ...ads.options, ...xdsOptions }), wardOptions)) };
}
