import type { PolicySource } from '../policy-source.js';
import type { XdsOptions } from './options.js';
import { resolveSettings } from './settings.js';
import { XdsWatch } from './watch.js';

export function xdsSource(options: XdsOptions, env: NodeJS.ProcessEnv): PolicySource {
  const settings = resolveSettings(options, env);
  return {
    description: `security config from the xDS server at ${settings.channel.address}`,
    watch: (context, subscriber) => new XdsWatch(settings, context, subscriber),
  };
}
