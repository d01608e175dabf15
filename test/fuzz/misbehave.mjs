// Stands in for run-cases.mjs, to show that a hang and a crash are caught.
process.stdin.once('data', (order) => {
  process.stdout.write('{"index":7}\n', () => {
    while (order.includes('hang'));
    process.kill(process.pid, 'SIGKILL');
  });
});
