// A real gRPC server that speaks ADS through Envoy's own definitions, and does only what a test tells it.
import grpc from '@grpc/grpc-js';
import { decode, encode, typeUrl, upstream } from './envoy-protos.mjs';
import { serve } from './grpc-server.mjs';
import { eventually } from './wait.mjs';

export const LDS = 'envoy.config.listener.v3.Listener';
export const RDS = 'envoy.config.route.v3.RouteConfiguration';
export const CDS = 'envoy.config.cluster.v3.Cluster';

const DISCOVERY = 'envoy.service.discovery.v3';
const upstreamResponse = upstream.lookupType(`${DISCOVERY}.DiscoveryResponse`);
const SERVICE = {
  stream: {
    path: `/${DISCOVERY}.AggregatedDiscoveryService/StreamAggregatedResources`,
    requestStream: true,
    responseStream: true,
    requestDeserialize: (bytes) => decode(`${DISCOVERY}.DiscoveryRequest`, bytes),
    responseSerialize: (bytes) => Buffer.from(bytes),
  },
};

/** A DiscoveryResponse. A resource is proto-JSON, its wire bytes, or a whole `Any` as `{ type_url, value }`. */
function responseOf(type, resources, fields) {
  const packed = resources.map((resource) => {
    if (resource.type_url) return resource;
    return { type_url: typeUrl(type), value: resource instanceof Uint8Array ? resource : encode(type, resource) };
  });
  return upstreamResponse.encode({ typeUrl: typeUrl(type), resources: packed, ...fields }).finish();
}

/**
 * Like istiod, it answers a request that has no nonce or asks for other names, with what `resources` holds of that
 * type. Set `onStream(call)` to turn a stream away, and `onAnswer(call)` to act after an ACK or a NACK.
 */
export async function adsServer(t, resources = {}, { address = '127.0.0.1:0', credentials } = {}) {
  let count = 0;
  const ads = {
    resources: { [CDS]: [], ...resources },
    calls: [],
    requests: [],
    requestsFor: (type) => ads.requests.filter((request) => request.typeUrl === typeUrl(type)),
    /** Sends on the newest stream, and gives the nonce. */
    send(type, list) {
      const nonce = `nonce ${++count}`;
      ads.calls.at(-1).write(responseOf(type, list, { versionInfo: `version ${count}`, nonce }));
      return nonce;
    },
    answerTo: (nonce) => eventually(() => ads.requests.find(({ responseNonce }) => responseNonce === nonce), nonce),
    /** Replaces the resources of one type, and gives the client's ACK or NACK. */
    async push(type, ...list) {
      await eventually(() => ads.requestsFor(type).length > 0, `a request for ${type}`);
      ads.resources[type] = list;
      return ads.answerTo(ads.send(type, list));
    },
  };
  function stream(call) {
    ads.calls.push(call);
    const asked = new Map();
    ads.onStream?.(call);
    call.on('data', (request) => {
      ads.requests.push(request);
      const type = request.typeUrl.split('/')[1];
      const names = String(request.resourceNames);
      if (!call.writable) return;
      if (request.responseNonce && asked.get(type) === names) ads.onAnswer?.(call, request);
      else if (ads.resources[type]) ads.send(type, ads.resources[type]);
      asked.set(type, names);
    });
  }
  ads.server = await serve(t, SERVICE, { stream }, address, credentials);
  ads.options = { address: ads.server.address, insecure: true };
  return ads;
}

/** Credentials for `adsServer`. With `clientRoots`, clients must show a certificate. */
export function tlsCredentials({ cert, key }, clientRoots) {
  const pair = { cert_chain: Buffer.from(cert), private_key: Buffer.from(key) };
  return grpc.ServerCredentials.createSsl(clientRoots ? Buffer.from(clientRoots) : null, [pair], Boolean(clientRoots));
}
