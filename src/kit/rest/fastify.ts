import {
  type IncomingMessage,
  METHODS,
  type OutgoingHttpHeader,
  type ServerResponse,
} from "node:http";
import { ConnectError } from "@connectrpc/connect";
import Fastify, {
  type FastifyBaseLogger,
  type FastifyError,
  type FastifyInstance,
  type FastifyReply,
  type FastifyRequest,
  LogController,
} from "fastify";
import { toDomainError } from "../core/error-mapping.js";
import { DomainError } from "../core/errors.js";
import { type Exchange, isValidHeader, refuse } from "../http/exchange.js";
import { percentDecode } from "./input/percent.js";

const EXCHANGE = Symbol("exchange");
const MATCH = Symbol("match");
type RawRequest = IncomingMessage & { [EXCHANGE]: Exchange; [MATCH]: unknown };

/** The constraint that tells Fastify whether the API has a route for a request. */
const API = "twotierApi";
const NOT_API = "none";
const NO_INJECT =
  "fastify.inject() reaches only routes that were added to Fastify; test the API with startTest from twotier/testing";

/** A route that a service added to Fastify itself. */
export interface OwnRoute {
  readonly method: string;
  readonly url: string;
}

/** Logging a whole request would put its headers, and so its credentials, in the log. */
const serializers = {
  req: ({ method }: FastifyRequest): object => ({ method }),
  res: ({ statusCode }: FastifyReply): object => ({ statusCode }),
};

const ownRoutes = new WeakMap<FastifyInstance, OwnRoute[]>();

/** Creates a Fastify app. A service may add its own routes and plug-ins until `mount` is called. */
export function createFastify(logger: FastifyBaseLogger): FastifyInstance {
  const app = Fastify({
    genReqId: (request) => (request as RawRequest)[EXCHANGE]?.context.requestId ?? "",
    // The server's limit on header size already limits the length of a parameter.
    routerOptions: { ignoreTrailingSlash: true, maxParamLength: Number.MAX_SAFE_INTEGER },
    frameworkErrors: answerError,
    // Our server logs each request, so Fastify must not.
    logController: new LogController({ disableRequestLogging: true }),
  });
  // If the logger were passed as an option, Fastify would create a child logger for every API
  // request.
  app.log = logger;
  app.setErrorHandler(answerError);
  app.addConstraintStrategy({
    name: API,
    storage: () => new Map(),
    validate: () => {},
    deriveConstraint: (request) => ((request as RawRequest)[MATCH] ? API : NOT_API),
  });

  // Replies that Fastify sends for a route or a hook also get the request id and the CORS headers.
  app.addHook("onSend", (request, reply, _payload, done) => {
    const exchange = (request.raw as RawRequest)[EXCHANGE];
    for (const [name, value] of Object.entries(exchange?.replyHeaders ?? {})) {
      // Fastify appends to Set-Cookie, so the reply's own headers must not be set again.
      if (!reply.hasHeader(name)) reply.header(name, value);
      else if (name === "vary") reply.header(name, joinVary(value, reply.getHeader(name)));
    }
    const bug = dropInvalidHeaders(reply);
    if (bug === undefined) done();
    else done(bug);
  });

  const routes: OwnRoute[] = [];
  ownRoutes.set(app, routes);
  app.addHook("onRoute", (route) => {
    if (route.constraints?.[API] === API) return;
    // Fastify would prefer `/:code` to the API's wildcard, and so hide `/health`.
    if (/[:*]/.test(route.url)) route.constraints = { ...route.constraints, [API]: NOT_API };
    routes.push(...[route.method].flat().map((method) => ({ method, url: route.url })));
    route.childLoggerFactory ??= (_parent, { reqId }) =>
      logger.child({ request_id: reqId }, { serializers });
    const describe = (request: FastifyRequest, _reply: FastifyReply, done: () => void): void => {
      const exchange = (request.raw as RawRequest)[EXCHANGE];
      if (exchange !== undefined) exchange.route = route.url;
      done();
    };
    route.onRequest = [describe, ...[route.onRequest ?? []].flat()];
  });
  return app;
}

/**
 * Passes API requests, and requests that match no route, to `serve`. The app's hooks run first, and
 * the body is left unread. The whole API is one wildcard route, because Fastify's router supports
 * neither `:verb` nor `**` and cannot add routes after it has started.
 */
export async function mount(
  app: FastifyInstance,
  serve: (exchange: Exchange, match: unknown) => void,
): Promise<readonly OwnRoute[]> {
  const handler = (request: FastifyRequest, reply: FastifyReply): void => {
    if (!(EXCHANGE in request.raw)) throw Object.assign(new Error(NO_INJECT), { statusCode: 501 });
    // The headers are checked before the call, so that a write never runs if its reply cannot be
    // sent.
    const bug = dropInvalidHeaders(reply);
    if (bug !== undefined) throw bug;
    serve(takeOver(request, reply), (request.raw as RawRequest)[MATCH]);
  };
  await app.register(async (api) => {
    // Handlers read bodies themselves: after authorization, and whatever the Content-Type says.
    api.removeAllContentTypeParsers();
    api.addContentTypeParser("*", (_request, _body, done) => done(null));
    const shared = { url: "/*", handler, constraints: { [API]: API } };
    api.route({ ...shared, method: ["GET", "HEAD"], exposeHeadRoute: false });
    // A `custom` binding may have any method, which a service's own not-found handler must not take.
    const others = METHODS.filter((method) => method !== "GET" && method !== "HEAD");
    for (const method of others)
      if (!api.supportedMethods.includes(method)) api.addHttpMethod(method, { hasBody: true });
    api.route({ ...shared, method: others, preParsing });
    try {
      // Fastify runs any hook given here, though its types list only two.
      api.setNotFoundHandler({ preParsing } as object, handler);
    } catch {
      // The service has a not-found handler of its own.
    }
  });
  await app.ready();
  return ownRoutes.get(app) ?? [];
}

/** Hands a request to Fastify. `match` is what the API's router found for it, if anything. */
export function passTo(app: FastifyInstance, exchange: Exchange, match: unknown): void {
  const request = exchange.request as RawRequest;
  request[EXCHANGE] = exchange;
  request[MATCH] = match;
  // Fastify rejects a path with invalid percent-encoding. Escaping it lets our route report a
  // clearer error.
  if (percentDecode(exchange.path) === undefined) request.url = request.url?.replaceAll("%", "%25");
  app.routing(request, exchange.response as ServerResponse);
}

/**
 * Fastify rejects a malformed Content-Type, and a QUERY request without one. This hook shows it a
 * valid type. Our handlers still read the real header from the raw request.
 */
function preParsing(
  request: FastifyRequest,
  _reply: unknown,
  _body: unknown,
  done: () => void,
): void {
  const type = request.raw.headers["content-type"];
  if (type === undefined ? request.method === "QUERY" : type !== "application/json")
    request.headers = { "content-type": "application/json" };
  done();
}

/**
 * Fastify sends errors that have an explicit status in its usual form. All others are sent in our
 * error shape, and the text of an unexpected error goes only to the log.
 */
function answerError(error: FastifyError, request: FastifyRequest, reply: FastifyReply): void {
  const isDomainOrRpcError =
    (error as Error) instanceof DomainError || error instanceof ConnectError;
  const hasExplicitStatus =
    (error.statusCode ?? 500) !== 500 || (reply.statusCode >= 400 && reply.statusCode !== 500);
  if ((!isDomainOrRpcError && hasExplicitStatus) || !(EXCHANGE in request.raw)) reply.send(error);
  else {
    const bug = dropInvalidHeaders(reply);
    refuse(takeOver(request, reply), toDomainError(isDomainOrRpcError ? (bug ?? error) : error));
  }
}

/** Removes reply headers that HTTP forbids. Returns an error to report if there were any. */
function dropInvalidHeaders(reply: FastifyReply): TypeError | undefined {
  let bug: TypeError | undefined;
  for (const [name, value] of Object.entries(reply.getHeaders())) {
    if (isValidHeader(name, value)) continue;
    reply.removeHeader(name);
    bug = new TypeError(
      `the reply header ${JSON.stringify(name)} has a character that HTTP forbids`,
    );
  }
  return bug;
}

/**
 * Takes the reply away from Fastify, and copies the headers that hooks have set to the exchange.
 */
function takeOver(request: FastifyRequest, reply: FastifyReply): Exchange {
  reply.hijack();
  const exchange = (request.raw as RawRequest)[EXCHANGE];
  const { replyHeaders } = exchange;
  const { vary } = replyHeaders;
  Object.assign(replyHeaders, reply.getHeaders());
  if (vary !== undefined && vary !== replyHeaders.vary)
    replyHeaders.vary = joinVary(vary, replyHeaders.vary);
  return exchange;
}

/**
 * Merges Vary headers. If `Vary: Origin` were lost, a cache could serve one origin's CORS headers
 * to another.
 */
function joinVary(...values: (OutgoingHttpHeader | undefined)[]): string {
  const names = `${values}`.split(",").flatMap((name) => name.trim() || []);
  return [...new Set(names)].join(", ");
}
