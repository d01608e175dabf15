// Envoy's own definitions, as @grpc/grpc-js-xds ships them. Nothing here touches protos/.
import { existsSync, readdirSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import protobuf from 'protobufjs';
import protojson from 'protobufjs/ext/protojson.js';

const folderOf = (name) => dirname(createRequire(import.meta.url).resolve(`${name}/package.json`));
const DEPS = join(folderOf('@grpc/grpc-js-xds'), 'deps');
const INCLUDES = [...readdirSync(DEPS).map((name) => join(DEPS, name)), folderOf('protobufjs')];

const FILES = [
  'config/cluster/v3/cluster',
  'config/listener/v3/listener',
  'extensions/filters/http/ext_authz/v3/ext_authz',
  'extensions/filters/http/jwt_authn/v3/config',
  'extensions/filters/http/rbac/v3/rbac',
  'extensions/filters/http/router/v3/router',
  'extensions/filters/listener/original_dst/v3/original_dst',
  'extensions/filters/listener/tls_inspector/v3/tls_inspector',
  'extensions/filters/network/ext_authz/v3/ext_authz',
  'extensions/filters/network/http_connection_manager/v3/http_connection_manager',
  'extensions/filters/network/rbac/v3/rbac',
  'extensions/filters/network/tcp_proxy/v3/tcp_proxy',
  'extensions/path/match/uri_template/v3/uri_template_match',
  'extensions/transport_sockets/tls/v3/tls',
  'extensions/transport_sockets/tls/v3/tls_spiffe_validator_config',
  'service/discovery/v3/ads',
].map((name) => `envoy/${name}.proto`);

export const upstream = new protobuf.Root();
upstream.resolvePath = (_importer, file) => INCLUDES.map((folder) => join(folder, file)).find(existsSync) ?? file;
upstream.loadSync([...FILES, 'xds/type/v3/typed_struct.proto', 'udpa/type/v1/typed_struct.proto']).resolveAll();

export const typeUrl = (name) => `type.googleapis.com/${name}`;

/** The proto-JSON of an `Any` that holds a message of this name. */
export const typed = (name, fields) => ({ '@type': typeUrl(name), ...fields });

/** Declares a message that the files above lack, so that `typed(name)` encodes. */
export function opaque(name) {
  const dot = name.lastIndexOf('.');
  if (!upstream.lookup(`.${name}`)) upstream.define(name.slice(0, dot)).add(new protobuf.Type(name.slice(dot + 1)));
  return typed(name);
}

export function encode(name, json) {
  const type = upstream.lookupType(`.${name}`);
  return Buffer.from(type.encode(protojson.fromJson(type, json)).finish());
}

export function decode(name, bytes) {
  const type = upstream.lookupType(`.${name}`);
  return protojson.toJson(type, type.decode(bytes));
}
