import type { IncomingMessage, ServerResponse } from "node:http";
import { ConnectError } from "@connectrpc/connect";
import Fastify, {
  type FastifyBaseLogger,
  type FastifyError,
  type FastifyInstance,
  type FastifyReply,
  type FastifyRequest,
} from "fastify";
import { toDomainError } from "../core/error-mapping.js";
import { DomainError, StartupError } from "../core/errors.js";
import type { Exchange } from "../http/exchange.js";
import { percentDecode } from "./input/percent.js";
import { sendRestError } from "./output/errors.js";

const EXCHANGE = Symbol("exchange");
type RawRequest = IncomingMessage & { [EXCHANGE]: Exchange };

const EVERY_PATH = "/*";

/** A route that a service added to Fastify itself. */
export interface OwnRoute {
  readonly method: string;
  readonly url: string;
}

const ownRoutes = new WeakMap<FastifyInstance, OwnRoute[]>();

/** An ordinary Fastify app, to which a service may add routes and plug-ins before `mount`. */
export function createFastify(logger: FastifyBaseLogger): FastifyInstance {
  const app = Fastify({
    genReqId: (request) => (request as RawRequest)[EXCHANGE]?.context.requestId ?? "",
    // The server's header limit bounds a parameter.
    routerOptions: { ignoreTrailingSlash: true, maxParamLength: Number.MAX_SAFE_INTEGER },
    frameworkErrors: answerError,
  });
  // Not given as an option, with which Fastify would make a logger for each of the API's requests.
  app.log = logger;
  app.setErrorHandler(answerError);

  const routes: OwnRoute[] = [];
  ownRoutes.set(app, routes);
  app.addHook("onRoute", (route) => {
    if (route.config !== undefined && EXCHANGE in route.config) return;
    routes.push(...[route.method].flat().map((method) => ({ method, url: route.url })));
    route.childLoggerFactory ??= (_parent, { reqId }) => logger.child({ request_id: reqId });
    const describe = (request: FastifyRequest, reply: FastifyReply, done: () => void): void => {
      const exchange = (request.raw as RawRequest)[EXCHANGE];
      if (exchange !== undefined) {
        exchange.route = route.url;
        reply.headers({ ...exchange.replyHeaders, ...reply.getHeaders() });
      }
      done();
    };
    route.onRequest = [describe, ...[route.onRequest ?? []].flat()];
  });
  return app;
}

/**
 * Gives every request that the service's own routes leave to `serve`, after the app's hooks and with
 * its body unread. Fastify's router knows neither verbs nor `**`, and takes no route once it runs.
 */
export async function mount(
  app: FastifyInstance,
  serve: (exchange: Exchange) => void,
): Promise<readonly OwnRoute[]> {
  const handler = (request: FastifyRequest, reply: FastifyReply): void =>
    serve(takeOver(request, reply));
  await app.register(async (api) => {
    const routes = ownRoutes.get(app) ?? [];
    const isTaken = (method: string): boolean =>
      routes.some((route) => route.method === method && /^\/?\*$/.test(route.url));
    const taken = ["GET", "POST", "PUT", "PATCH", "DELETE"].find(isTaken);
    if (taken) throw new StartupError(`the route ${taken} /* would hide the API; give it a prefix`);

    // Handlers read bodies themselves: after authorization, and whatever the Content-Type says.
    api.removeAllContentTypeParsers();
    api.addContentTypeParser("*", (_request, _body, done) => done(null));
    const shared = { url: EVERY_PATH, handler, config: { [EXCHANGE]: true } };
    api.route({ ...shared, method: ["GET", "HEAD"] });
    api.route({
      ...shared,
      method: ["POST", "PUT", "PATCH", "DELETE", ...(isTaken("OPTIONS") ? [] : ["OPTIONS"])],
      preParsing(request, _reply, _body, done) {
        const type = request.raw.headers["content-type"];
        // Fastify refuses a type that is malformed. This changes what it sees, not what we do.
        if (type !== undefined && type !== "application/json")
          request.headers = { "content-type": "application/json" };
        done();
      },
    });
    api.setNotFoundHandler(handler);
  });
  await app.ready();
  return ownRoutes.get(app) ?? [];
}

export function passTo(app: FastifyInstance, exchange: Exchange): void {
  const request = exchange.request as RawRequest;
  request[EXCHANGE] = exchange;
  // Fastify would refuse a path that does not decode, before any route could say more.
  if (percentDecode(exchange.path) === undefined) request.url = request.url?.replaceAll("%", "%25");
  app.routing(request, exchange.response as ServerResponse);
}

/** Fastify answers a client's mistake as it always does. A bug's text stays in the log. */
function answerError(error: FastifyError, request: FastifyRequest, reply: FastifyReply): void {
  const isOurs = (error as Error) instanceof DomainError || error instanceof ConnectError;
  const isMeant =
    (error.statusCode ?? 500) !== 500 || (reply.statusCode >= 400 && reply.statusCode !== 500);
  if ((!isOurs && isMeant) || !(EXCHANGE in request.raw)) reply.send(error);
  else sendRestError(takeOver(request, reply), toDomainError(error));
}

/** Replies go through the exchange, as they do when the server itself ends a request. */
function takeOver(request: FastifyRequest, reply: FastifyReply): Exchange {
  reply.hijack();
  const exchange = (request.raw as RawRequest)[EXCHANGE];
  Object.assign(exchange.replyHeaders, reply.getHeaders());
  return exchange;
}
