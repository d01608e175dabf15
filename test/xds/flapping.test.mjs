import { describe, test } from 'node:test';
import { status } from '@grpc/grpc-js';
import { adsServer, LDS } from '../support/ads-server.mjs';
import { assertCalmWhileFlapping, FLAP_SECONDS } from '../support/source-process.mjs';
import { allow, FRONT, inbound, opaqueFilter } from './resources.mjs';

const isForListeners = ({ typeUrl }) => typeUrl.endsWith(LDS);

/** Each makes a server misbehave, and gives the list that grows with each of the client's tries. */
const SERVERS = {
  'hangs up after each new config'(ads) {
    ads.onStream = () => (ads.resources[LDS] = [inbound([allow(FRONT + ads.calls.length)])]);
    ads.onAnswer = (call, request) => isForListeners(request) && call.end();
    return ads.calls;
  },
  'turns every other stream away'(ads) {
    ads.resources[LDS] = [inbound([allow(FRONT)])];
    ads.onStream = (call) => ads.calls.length % 2 && call.emit('error', { code: status.UNAVAILABLE });
    ads.onAnswer = (call) => call.end();
    return ads.calls;
  },
  'repeats what was NACKed at once'(ads) {
    const nacks = [];
    ads.resources[LDS] = [inbound([opaqueFilter('lua', 'http.lua.v3.Lua')])];
    ads.onAnswer = (_call, request) => isForListeners(request) && nacks.push(ads.send(LDS, ads.resources[LDS]));
    return nacks;
  },
};

describe(`${FLAP_SECONDS} s of flapping cause no tight loop and no growth`, { concurrency: true }, () => {
  for (const [what, misbehave] of Object.entries(SERVERS)) {
    test(`a server that ${what}`, async (t) => {
      const ads = await adsServer(t);
      await assertCalmWhileFlapping(t, 'xds', ads.options, misbehave(ads));
    });
  }
});
