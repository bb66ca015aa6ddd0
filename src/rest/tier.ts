import type { IncomingMessage, ServerResponse } from "node:http";
import Fastify, { type FastifyInstance, type FastifyReply, type FastifyRequest } from "fastify";
import { operationOf, unlessCancelled } from "../domain/api.js";
import { DomainError, toDomainError } from "../domain/errors.js";
import type { Access } from "../domain/scopes.js";
import type { Exchange, Tier } from "../http/exchange.js";
import { sendRestError } from "./errors.js";
import type { Fields, Route } from "./route.js";
import { createRouteHandler, type RouteHandler } from "./route-handler.js";

const METHODS = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];
const EXCHANGE = Symbol("exchange");
type RawRequest = IncomingMessage & { [EXCHANGE]: Exchange };

/** A GET outside the API: a probe, a page or a file. */
export interface Page {
  readonly path: string;
  readonly access: Access;
  readonly handle: (exchange: Exchange) => void | Promise<void>;
}

/** Routes, and the Api that serves them: the domain in a service, an RPC client in the gateway. */
export interface RestBinding {
  readonly routes: readonly Route[];
  readonly api: object;
}

/** Throws unless the request may have this access. It runs before the body is read. */
export type Authorize = (exchange: Exchange, access: Access) => void | Promise<void>;

export interface RestOptions {
  readonly bindings: readonly RestBinding[];
  readonly pages: readonly Page[];
  /** Absent in the services, which have no login. */
  readonly authorize?: Authorize;
}

export async function createRestTier({ bindings, pages, authorize }: RestOptions): Promise<Tier> {
  const app = createApp();

  function add(
    method: string,
    path: string,
    access: Access | undefined,
    handle: RouteHandler,
    isStream: boolean = false,
  ): void {
    if (access === undefined) throw new Error(`${method} ${path} declares no scope`);
    const serve = async (exchange: Exchange, params: Fields): Promise<void> => {
      exchange.route = path;
      if (isStream) exchange.streaming = "reply";
      try {
        if (authorize !== undefined) await authorize(exchange, access);
        await handle(exchange, params);
      } catch (error) {
        sendRestError(exchange, toDomainError(error));
      }
    };
    app.route({
      method: method === "GET" && !isStream ? ["GET", "HEAD"] : method,
      url: path.replace(/\{(\w+)\}/g, ":$1"),
      handler: (request, reply) => void serve(takeOver(request, reply), request.params as Fields),
    });
  }

  for (const { routes, api } of bindings) {
    for (const route of routes) {
      const handler = createRouteHandler(route, unlessCancelled(operationOf(api, route.rpc)));
      add(route.method, route.path, route.scope, handler, route.rpc.methodKind !== "unary");
    }
  }
  for (const page of pages)
    add("GET", page.path, page.access, async (exchange) => page.handle(exchange));
  await app.ready();

  return {
    name: "rest",
    refuse: sendRestError,
    handle(exchange) {
      const request = exchange.request as RawRequest;
      request[EXCHANGE] = exchange;
      if (!isDecodable(exchange.path)) request.url = request.url?.replaceAll("%", "%25");
      app.routing(request, exchange.response as ServerResponse);
    },
  };
}

function createApp(): FastifyInstance {
  const noSuchRoute = (request: FastifyRequest, reply: FastifyReply): void => {
    const exchange = takeOver(request, reply);
    const allowed = METHODS.filter((method) => app.findRoute({ method, url: exchange.path }));
    if (allowed.length > 0) exchange.replyHeaders.allow = allowed.join(", ");
    sendRestError(
      exchange,
      allowed.length > 0
        ? new DomainError(
            "wrong_method",
            "METHOD_NOT_ALLOWED",
            `this path takes ${allowed.join(", ")}`,
          )
        : new DomainError("not_found", "ROUTE_NOT_FOUND", "no such route; GET / lists them"),
    );
  };
  const app: FastifyInstance = Fastify({
    exposeHeadRoutes: false,
    // An id of any length is simply not found; the server's header limit bounds it.
    routerOptions: { ignoreTrailingSlash: true, maxParamLength: Number.MAX_SAFE_INTEGER },
    frameworkErrors: (_error, request, reply) => noSuchRoute(request, reply),
  });
  // Handlers read bodies themselves: after authorization, and whatever the Content-Type says.
  for (const method of ["POST", "PUT", "PATCH", "DELETE", "OPTIONS"]) {
    app.addHttpMethod(method, { hasBody: false, overrideExisting: true });
  }
  app.setNotFoundHandler(noSuchRoute);
  app.setErrorHandler((_error, request, reply) => noSuchRoute(request, reply));
  return app;
}

/** Replies go through the exchange, as they do when the server itself ends a request. */
function takeOver(request: FastifyRequest, reply: FastifyReply): Exchange {
  reply.hijack();
  return (request.raw as RawRequest)[EXCHANGE];
}

function isDecodable(path: string): boolean {
  try {
    return !path.includes("%") || decodeURIComponent(path) !== "";
  } catch {
    return false;
  }
}
