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

/** Whole, a request would put its headers and their credentials in the log. */
const serializers = {
  req: ({ method }: FastifyRequest): object => ({ method }),
  res: ({ statusCode }: FastifyReply): object => ({ statusCode }),
};

const ownRoutes = new WeakMap<FastifyInstance, OwnRoute[]>();

/** An ordinary Fastify app, to which a service may add routes and plug-ins before `mount`. */
export function createFastify(logger: FastifyBaseLogger): FastifyInstance {
  const app = Fastify({
    genReqId: (request) => (request as RawRequest)[EXCHANGE]?.context.requestId ?? "",
    // The server's header limit bounds a parameter.
    routerOptions: { ignoreTrailingSlash: true, maxParamLength: Number.MAX_SAFE_INTEGER },
    frameworkErrors: answerError,
    // The server writes each request's line.
    logController: new LogController({ disableRequestLogging: true }),
  });
  // Not given as an option, with which Fastify would make a logger for each of the API's requests.
  app.log = logger;
  app.setErrorHandler(answerError);
  app.addConstraintStrategy({
    name: API,
    storage: () => new Map(),
    validate: () => {},
    deriveConstraint: (request) => ((request as RawRequest)[MATCH] ? API : NOT_API),
  });

  // Whatever Fastify itself sends, for a route or a hook, has the request's id and CORS headers too.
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
 * Gives the API's requests to `serve`, after the app's hooks and with their bodies unread, and also
 * those that no route takes. The API is one wildcard route, since Fastify's router knows neither
 * verbs nor `**`, and takes no route once it runs.
 */
export async function mount(
  app: FastifyInstance,
  serve: (exchange: Exchange, match: unknown) => void,
): Promise<readonly OwnRoute[]> {
  const handler = (request: FastifyRequest, reply: FastifyReply): void => {
    if (!(EXCHANGE in request.raw)) throw Object.assign(new Error(NO_INJECT), { statusCode: 501 });
    // This is checked before the call, so that no write is made that could not be answered.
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

/** `match` is what the API's router found for the request, if anything. */
export function passTo(app: FastifyInstance, exchange: Exchange, match: unknown): void {
  const request = exchange.request as RawRequest;
  request[EXCHANGE] = exchange;
  request[MATCH] = match;
  // Fastify would refuse a path that does not decode, before any route could say more.
  if (percentDecode(exchange.path) === undefined) request.url = request.url?.replaceAll("%", "%25");
  app.routing(request, exchange.response as ServerResponse);
}

/**
 * Fastify refuses a Content-Type that is malformed, or that a QUERY lacks. This changes what it sees,
 * not what we do.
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

/** Fastify answers a client's mistake as it always does. A bug's text stays in the log. */
function answerError(error: FastifyError, request: FastifyRequest, reply: FastifyReply): void {
  const isOurs = (error as Error) instanceof DomainError || error instanceof ConnectError;
  const isMeant =
    (error.statusCode ?? 500) !== 500 || (reply.statusCode >= 400 && reply.statusCode !== 500);
  if ((!isOurs && isMeant) || !(EXCHANGE in request.raw)) reply.send(error);
  else {
    const bug = dropInvalidHeaders(reply);
    refuse(takeOver(request, reply), toDomainError(isOurs ? (bug ?? error) : error));
  }
}

/** Removes the headers that HTTP cannot carry. Gives the error to report if there were any. */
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

/** Replies go through the exchange, as they do when the server itself ends a request. */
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

/** Without the port's `Vary: Origin`, a cache would give one origin's CORS headers to another. */
function joinVary(...values: (OutgoingHttpHeader | undefined)[]): string {
  const names = `${values}`.split(",").flatMap((name) => name.trim() || []);
  return [...new Set(names)].join(", ");
}
