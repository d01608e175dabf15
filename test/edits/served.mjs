// A real server whose policy comes from a folder, and calls that show what it lets in.
import { join } from 'node:path';
import { identityFiles, policyFiles, Ward, xds } from 'meshward';
import { http1, http2 } from '../support/callers.mjs';
import { startPlane } from '../support/control-plane.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { front, idOf, mesh, serveHttp, WORKLOAD } from '../support/ward.mjs';
import { PATHS } from './random-edits.mjs';

/** Each follows the policies of a control plane's `site`, with default options. */
export const ROUTES = {
  directly: async (_t, at) => ({
    policy: policyFiles(at.paths.policies),
    fault: async (ward) => ward.status().policy.error,
  }),
  async 'through the control plane'(t, at) {
    const plane = await startPlane(t, at);
    return { policy: xds(plane.client('orders')), fault: async () => (await plane.status()).policies.error };
  },
};

/** `admitted` lists the paths that reach the handler by mTLS, and `plaintext` if such a call is answered at all. */
export async function serve(t, route, at) {
  const { policy, fault } = await route(t, at);
  const { cert, key, roots } = mesh.issue(idOf('orders'));
  const tls = scratchFolder({ cert, key, roots });
  const identity = identityFiles({ cert: join(tls, 'cert'), key: join(tls, 'key'), roots: join(tls, 'roots') });
  const on = { fault() {}, warning() {} };
  const ward = await Ward.start({ workload: WORKLOAD, policy, identity, on, startTimeoutMs: 120_000 });
  t.after(() => ward.close({ graceMs: 0 }));
  const { port } = await serveHttp(ward);
  const { send } = http2(t, port, front);
  const admitted = async () => {
    const [plain, ...answers] = await Promise.all([http1(port), ...PATHS.map((path) => send(path))]);
    const paths = PATHS.filter((_, place) => answers[place].status === 200);
    return plain.status === 'closed' ? paths : [...paths, 'plaintext'];
  };
  return { ward, admitted, fault: () => fault(ward) };
}
