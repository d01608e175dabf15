// Watches the source that the arguments name, until the parent says to close it.
import meshward from 'meshward';

const counts = { updates: 0, errors: 0, tokensAsked: 0 };
const options = JSON.parse(process.argv[3]);
if (options.token === 'silent') options.token = { token: () => new Promise(() => counts.tokensAsked++) };
const workload = { xds: {}, kubernetes: { namespace: 'shop', labels: {} } }[process.argv[2]];
const context = workload ? [{ workload, certificate() {}, warn() {} }] : [];
const subscription = meshward[process.argv[2]](options).watch(...context, {
  update: () => counts.updates++,
  error: () => counts.errors++,
});

process.on('warning', (warning) => {
  throw warning;
});
process.on('message', async (command) => {
  if (command === 'close') {
    await subscription.close();
    process.disconnect();
    return;
  }
  globalThis.gc();
  process.send({ ...counts, heap: process.memoryUsage().heapUsed, resources: process.getActiveResourcesInfo().length });
});
process.send('started');
