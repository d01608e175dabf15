// Tables whose rows each have a config of their own.
import { rbacFilter } from '../../support/policies.mjs';
import { extension } from './config.mjs';
import { tokenOf } from './tokens.mjs';

export const DENIED = '403 RBAC: access denied';

const ANY = [{ any: true }];
export const rulesOf = (permissions = ANY, principals = ANY) => ({ policies: { only: { permissions, principals } } });
export const permitting = (permission) => rbacFilter({ rules: rulesOf([permission]) });
export const admitting = (principal) => rbacFilter({ rules: rulesOf(ANY, [principal]) });

export const header = (name, pattern) => ({ header: { name, ...pattern } });
export const exactly = (exact) => ({ string_match: { exact } });
export const template = (path_template) => ({
  uri_template: extension('path.match.uri_template.v3.UriTemplateMatchConfig', { path_template }),
});
export const claim = (name, value) => ({
  metadata: { filter: 'envoy.filters.http.jwt_authn', path: [{ key: 'payload' }, { key: name }], value },
});

export const sending = (name, ...values) => ({ headers: values.map((value) => [name, value]) });
export const bearing = (claims, fields) => sending('authorization', `Bearer ${tokenOf(claims, fields)}`);
