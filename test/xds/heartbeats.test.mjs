// Resources with a ttl, and the heartbeats that keep them.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { CDS, LDS } from '../support/ads-server.mjs';
import { encode, typed, typeUrl } from '../support/envoy-protos.mjs';
import { eventually } from '../support/wait.mjs';
import { admitted, joined } from './client.mjs';
import { guarded } from './guarded.mjs';
import { allow, BATCH, FRONT, inbound, opaqueFilter } from './resources.mjs';

const ENVELOPE = 'envoy.service.discovery.v3.Resource';
const envelope = (fields) => ({ type_url: typeUrl(ENVELOPE), value: encode(ENVELOPE, fields) });
const wrapped = (type, resource, ttl = '600s') =>
  envelope({ name: resource.name, ttl, resource: typed(type, resource) });
const heartbeat = (name, ttl = '600s') => envelope({ name, ttl });
const [A, B] = ['a', 'b'].map((host) => ({ name: `outbound|80||${host}` }));
const hostsOf = ({ upstreams }) => upstreams.map(({ host }) => host).sort();

describe('a heartbeat', { concurrency: 2 }, () => {
  test('is ACKed, and keeps its resource, alone or beside others', async (t) => {
    const { client, accepts } = await joined(t, {}, { [CDS]: [wrapped(CDS, A), B] });
    await accepts(LDS, wrapped(LDS, inbound([allow(BATCH)])));
    await accepts(LDS, heartbeat('virtualInbound'));
    await accepts(LDS, heartbeat('virtualInbound'), { name: 'virtualOutbound' });
    assert.deepEqual(hostsOf(await accepts(CDS, heartbeat(A.name))), ['a', 'b']);
    const last = await accepts(CDS, heartbeat(A.name), { name: 'outbound|80||c' });
    assert.deepEqual([hostsOf(last), admitted(last), client.errors], [['a', 'c'], [BATCH], []]);
  });

  test('does not end a refusal', async (t) => {
    const { ads, ward } = await guarded(t, { [LDS]: [wrapped(LDS, inbound([allow(FRONT)]))] });
    await ads.push(LDS, wrapped(LDS, inbound([opaqueFilter('lua', 'http.lua.v3.Lua')])));
    await ads.push(LDS, heartbeat('virtualInbound'));
    assert.match(ward.status().policy.error.message, /lua/);
  });

  test('that stops coming is a deletion, and the resource is asked for again', async (t) => {
    const { ads, client, accepts } = await joined(t, {}, { [CDS]: [wrapped(CDS, A), B] });
    await accepts(CDS, heartbeat(A.name, '0.05s'));
    await client.next((snapshot) => hostsOf(snapshot).join() === 'b');
    await accepts(LDS, heartbeat('virtualInbound', '0.05s'));
    assert.match((await client.nextError()).message, /no longer sends the listener "virtualInbound"/);
    assert.deepEqual(admitted(client.updates.at(-1)), [FRONT]);
    await eventually(() => ads.requestsFor(LDS).at(-1).versionInfo === undefined);
  });

  test('without a name is NACKed', async (t) => {
    const { refuses } = await joined(t);
    await refuses(/an empty resource/, LDS, envelope({ ttl: '1s' }));
  });
});
