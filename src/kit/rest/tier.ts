import type { DescService } from "@bufbuild/protobuf";
import type { FastifyInstance } from "fastify";
import { toDomainError } from "../core/error-mapping.js";
import { DomainError, StartupError } from "../core/errors.js";
import type { Access } from "../core/scopes.js";
import { cut, type Exchange, refuse, type Tier } from "../http/exchange.js";
import { docsPages } from "./docs/pages.js";
import { mount, passTo } from "./fastify.js";
import { errorDescriber } from "./output/error-details.js";
import { sendRestError } from "./output/errors.js";
import { createRouteHandler } from "./route-handler.js";
import { routesOf } from "./routes/from-proto.js";
import { type Route, rpcNameOf, withCamelNames } from "./routes/route.js";
import { type Match, Router } from "./routes/router.js";
import { parseTemplate, type Template } from "./routes/template.js";

/** A GET route that is not part of the API, such as a health probe, an HTML page or a file. */
export interface Page {
  readonly path: string;
  readonly access: Access;
  readonly handle: (exchange: Exchange) => void | Promise<void>;
}

/** A service and the Api that serves it. In the gateway, the Api is an RPC client. */
export interface RestBinding {
  readonly service: DescService;
  readonly api: object;
  /** The routes to serve. The default is every route that the service's proto declares. */
  readonly routes?: readonly Route[];
}

/** Throws unless the request may have this access. It runs before the body is read. */
export type Authorize = (exchange: Exchange, access: Access) => void | Promise<void>;

export interface RestOptions {
  /** The title of the index page and of the OpenAPI document. */
  readonly title: string;
  readonly fastify: FastifyInstance;
  readonly pages: readonly Page[];
  readonly jsonNames: "proto" | "camel";
  /** Only the gateway sets this. Services do not check credentials. */
  readonly authorize?: Authorize;
}

export interface RestTier extends Tier {
  /**
   * Serves these services' routes from now on, and describes them. If a route cannot be served, or
   * two collide, it throws a StartupError that names the method, and nothing changes.
   */
  setServices(bindings: readonly RestBinding[]): void;
}

interface Endpoint {
  /** The method or component that declared the endpoint. A collision error names it. */
  readonly owner: string;
  readonly method: string;
  readonly path: string;
  readonly template: Template;
  readonly access: Access;
  readonly streaming: Exchange["streaming"];
  readonly describeError?: Exchange["describeError"];
  readonly handle: (exchange: Exchange, segments: readonly string[]) => void | Promise<void>;
}

export async function createRestTier(options: RestOptions): Promise<RestTier> {
  const { fastify, authorize } = options;
  let router = new Router<Endpoint>();

  async function serve(exchange: Exchange, match: unknown): Promise<void> {
    try {
      if (match === undefined) throw noSuchRoute(exchange, router.methodsAt(exchange.path));
      const { target, segments } = match as Match<Endpoint>;
      exchange.route = target.path;
      exchange.describeError = target.describeError;
      exchange.streaming = target.streaming;
      if (authorize !== undefined) await authorize(exchange, target.access);
      await target.handle(exchange, segments);
    } catch (error) {
      const { context, response } = exchange;
      if (response.headersSent && !response.writableEnded) {
        exchange.error = toDomainError(error);
        cut(exchange);
      } else refuse(exchange, context.cancellation ?? toDomainError(error));
    }
  }
  const ownRoutes = await mount(fastify, serve);

  return {
    name: "rest",
    refuse: sendRestError,
    handle: (exchange) =>
      passTo(fastify, exchange, router.find(exchange.request.method ?? "", exchange.path)),
    setServices(bindings) {
      const next = new Router<Endpoint>();
      for (const endpoint of endpointsOf(bindings, options)) {
        const { owner, method, path, template } = endpoint;
        const earlier = next.add(method, template, endpoint);
        if (earlier !== undefined) throw collision(owner, earlier.owner, `${method} ${path}`);
      }
      for (const { method, url } of ownRoutes) {
        const hidden = next.find(method, url)?.target;
        if (hidden !== undefined && shapeOf(hidden.path) === shapeOf(url))
          throw collision(hidden.owner, "a Fastify route", `${method} ${url}`);
      }
      router = next;
    },
  };
}

function endpointsOf(bindings: readonly RestBinding[], options: RestOptions): Endpoint[] {
  const bound = bindings.map(({ service, api, routes = routesOf(service) }) => ({
    api,
    routes: options.jsonNames === "camel" ? withCamelNames(routes) : routes,
  }));
  const docs = docsPages({
    title: options.title,
    services: bindings.map(({ service }) => service),
    routes: bound.flatMap(({ routes }) => routes),
    secured: options.authorize !== undefined,
  });
  const pages = [...options.pages, ...docs].map((page) => ({
    ...page,
    owner: "twotier itself",
    method: "GET",
    template: parseTemplate(page.path),
    streaming: "none" as const,
  }));
  const methods = bound.flatMap(({ routes, api }) =>
    routes.map((route) => ({
      owner: rpcNameOf(route.rpc),
      method: route.method,
      path: route.path,
      template: route.template,
      access: route.access,
      streaming: streamingOf(route),
      describeError: errorDescriber(route.form),
      handle: createRouteHandler(route, routes, api),
    })),
  );
  return [...pages, ...methods];
}

function streamingOf({ rpc, takesStream }: Route): Exchange["streaming"] {
  if (takesStream) return "both";
  return rpc.methodKind === "unary" ? "none" : "reply";
}

/** Replaces each parameter of a path with `*`, in Fastify's syntax or in a proto's. */
function shapeOf(path: string): string {
  return path.replace(/\/(\{[^}]*\}|:\w+)/g, "/*").replace(/\/$/, "");
}

function collision(one: string, other: string, route: string): StartupError {
  return new StartupError(`${one} collides with ${other} at ${route}`);
}

function noSuchRoute(exchange: Exchange, allowed: readonly string[]): DomainError {
  if (allowed.length === 0)
    return new DomainError("not_found", "ROUTE_NOT_FOUND", "no such route; GET / lists them");
  exchange.replyHeaders.allow = allowed.join(", ");
  const message = `this path takes ${allowed.join(", ")}`;
  return new DomainError("unimplemented", "METHOD_NOT_ALLOWED", message, { httpStatus: 405 });
}
