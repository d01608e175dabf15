// What deployment.yaml runs. Policy comes from the Kubernetes API, and the certificate from istiod.
import { createServer } from 'node:http';
import { kubernetes, Ward } from 'meshward';

const { ADDRESS = '127.0.0.1:8080', PROBE_HOST = '127.0.0.1', PROBE_PORT = '8081' } = process.env;

const ward = await Ward.start({
  policy: kubernetes(),
  on: {
    fault: (error) => console.error(error.message),
    warning: (warning) => console.warn(warning.message),
  },
});
await ward.listen(
  ward.httpServer((_request, response) => response.end('[]\n')),
  ADDRESS,
);

// The kubelet has no certificate, so its probe gets a port of its own that tells nothing else.
const probe = createServer((_request, response) => response.writeHead(ward.status().ready ? 200 : 503).end());
probe.listen(Number(PROBE_PORT), PROBE_HOST);

process.once('SIGTERM', () => {
  probe.close();
  ward.close();
});
