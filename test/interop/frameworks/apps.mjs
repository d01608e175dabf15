// The same routes in each framework, routed as strictly as it can. Each handler calls `ran` with what it was given.
import { requirePeer } from './setup.mjs';

/**
 * `pattern` is the route, and `mount` the router that it is under. `path` is an honest call, and `rule` is how a policy
 * names the route.
 */
export const ROUTES = [
  { pattern: '/admin' },
  { pattern: '/public' },
  { pattern: '/café', path: '/caf%C3%A9' },
  { pattern: "/o'clock", rule: '/o%27clock', path: '/o%27clock' },
  { pattern: "/it's" },
  { mount: '/api', pattern: '/keys', path: '/api/keys' },
  { mount: '/api', pattern: '/news', path: '/api/news' },
  { pattern: '/users/:id/delete', path: '/users/7/delete', rule: '/users/{*}/delete' },
  { pattern: '/files/:name', path: '/files/a%20b.txt', rule: '/files/*' },
  { pattern: '/items' },
  { pattern: '/items', method: 'DELETE' },
].map(({ pattern, mount, method = 'GET', path = pattern, rule = path }) => ({ pattern, mount, method, path, rule }));

/** For the routers that match the path undecoded. */
const escaped = ({ pattern, path }) => (path.includes('%') && !pattern.includes(':') ? path : pattern);

function expressServer(express) {
  return (ward, ran) => {
    const app = express().enable('case sensitive routing').enable('strict routing').set('env', 'test');
    const api = express.Router({ caseSensitive: true, strict: true });
    for (const route of ROUTES) {
      (route.mount ? api : app)[route.method.toLowerCase()](escaped(route), ({ headers, hostname }, response) => {
        ran({ route, headers, hostname });
        response.end();
      });
    }
    return ward.httpServer(app.use('/api', api));
  };
}

async function fastifyServer(ward, ran) {
  const app = requirePeer('fastify')({ serverFactory: (handler) => ward.httpServer(handler) });
  for (const route of ROUTES) {
    app[route.method.toLowerCase()]((route.mount ?? '') + route.pattern, async ({ headers, hostname }) => {
      ran({ route, headers, hostname });
      return '';
    });
  }
  await app.ready();
  return app.server;
}

function koaServer(ward, ran) {
  const { Router } = requirePeer('@koa/router');
  const [router, api] = [1, 2].map(() => new Router({ sensitive: true, strict: true }));
  for (const route of ROUTES) {
    (route.mount ? api : router)[route.method.toLowerCase()](escaped(route), (context) => {
      ran({ route, headers: context.headers, hostname: context.hostname });
      context.body = '';
    });
  }
  const app = new (requirePeer('koa'))().use(router.use('/api', api.routes()).routes());
  return ward.httpServer(Object.assign(app, { silent: true }).callback());
}

function honoListener(ran, options) {
  const { Hono } = requirePeer('hono');
  const [app, api] = [1, 2].map(() => new Hono({ strict: true }));
  for (const route of ROUTES) {
    (route.mount ? api : app).on(route.method, route.pattern, (context) => {
      ran({ route, headers: context.req.header(), hostname: new URL(context.req.url).hostname });
      return context.text('');
    });
  }
  app.onError((_, context) => context.text('', 500));
  return requirePeer('@hono/node-server').getRequestListener(app.route('/api', api).fetch, options);
}

/** Each takes a Ward and `ran`, and gives a server. */
export const FRAMEWORKS = {
  'Express 4': expressServer(requirePeer('express4')),
  'Express 5': expressServer(requirePeer('express')),
  Fastify: fastifyServer,
  Koa: koaServer,
  Hono: (ward, ran) => ward.httpServer(honoListener(ran, { overrideGlobalObjects: false })),
  // Last, as by default Hono replaces the global Request for the rest of the process.
  'Hono in a wrapper': (ward, ran) => {
    const listener = honoListener(ran);
    return ward.httpServer((request, response) => listener(request, response));
  },
};
