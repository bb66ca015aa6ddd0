import type { DescMethod, Message } from "@bufbuild/protobuf";
import { reflect } from "@bufbuild/protobuf/reflect";
import { ConnectError } from "@connectrpc/connect";
import {
  operationOf,
  repliesWithStream,
  type StreamOperation,
  type UnaryOperation,
} from "../../kit/core/api.js";
import { toDomainError } from "../../kit/core/error-mapping.js";
import { type Exchange, refuse } from "../../kit/http/exchange.js";
import type { Route } from "../../kit/rest/routes/route.js";
import { createMethodHandler, pathOf, streamingOf } from "../../kit/rpc/tier.js";
import { type Authorizer, type Requirement, scopesOf } from "./authorize.js";
import { clearOutputOnly } from "./output-only.js";

interface RoutedService {
  readonly api: object;
  /** The REST routes that the gateway serves. A method with none stays internal. */
  readonly routes: readonly Route[];
  /** The same, and the routes that were skipped because of a collision. */
  readonly declaredRoutes: readonly Route[];
}

/** Handles a call to one method, from the check of its credential to its reply. */
export type PublicHandler = (exchange: Exchange) => Promise<void>;

/**
 * Returns a handler for each method that PUBLIC_RPC opens, by its path. These calls are always
 * decoded, so that a client can send and see no more than it could over REST.
 */
export function publicRpcHandlers(
  { api, routes, declaredRoutes }: RoutedService,
  authorize: Authorizer,
): [path: string, handler: PublicHandler][] {
  return [...new Set(routes.map(({ rpc }) => rpc))].map((method) => {
    // Skipped routes count too, or a collision with another back end would lower the requirement.
    const ownRoutes = declaredRoutes.filter(({ rpc }) => rpc === method);
    const requirement = requirementOf(ownRoutes);
    const serve = createMethodHandler(method, {
      [method.localName]: guarded(method, api, ownRoutes),
    });
    const path = pathOf(method);
    async function handle(exchange: Exchange): Promise<void> {
      exchange.route = path;
      exchange.streaming = streamingOf(method);
      try {
        await authorize(exchange, requirement);
        await serve(exchange);
      } catch (error) {
        refuse(exchange, exchange.context.cancellation ?? toDomainError(error));
      }
    }
    return [path, handle];
  });
}

/**
 * A method's routes differ only in their default scopes, such as `shop:read` for a GET and
 * `shop:write` for a POST. An RPC can send what any of them can, so it needs all their scopes.
 */
function requirementOf(routes: readonly Route[]): Requirement {
  const scopes = [...new Set(routes.flatMap(({ access }) => scopesOf(access)))];
  return scopes.length > 0 ? { scopes } : (routes[0] as Route).access;
}

/**
 * Returns the method's operation. It clears OUTPUT_ONLY fields in requests, and removes internal
 * details from errors.
 */
function guarded(
  method: DescMethod,
  api: object,
  routes: readonly Route[],
): UnaryOperation | StreamOperation {
  // REST fills these from the path and the headers, even if they are OUTPUT_ONLY. They say which
  // resource is meant and on what condition.
  const kept = routes.flatMap(({ pathFields, headerFields }) => [
    ...pathFields.map(({ fields }) => fields),
    ...Object.values(headerFields).filter((fields) => fields !== undefined),
  ]);
  function clean(request: object): object {
    clearOutputOnly(reflect(method.input, request as Message), kept);
    return request;
  }
  async function* cleanEach(requests: object): AsyncIterable<object> {
    for await (const request of requests as AsyncIterable<object>) yield clean(request);
  }
  const cleanInput = streamingOf(method) === "both" ? cleanEach : clean;

  if (!repliesWithStream(method)) {
    const call = operationOf<UnaryOperation>(api, method);
    return (input, context) => call(cleanInput(input), context).catch(throwPublicError);
  }
  const open = operationOf<StreamOperation>(api, method);
  return async function* (input, context) {
    try {
      yield* open(cleanInput(input), context);
    } catch (error) {
      throwPublicError(error);
    }
  };
}

/**
 * Internal RPC clients get a back end's error whole. The public must not see its metadata, its
 * stack trace, or the text of a 500, which may hold SQL.
 */
function throwPublicError(cause: unknown): never {
  const error = toDomainError(cause);
  const { original } = error;
  error.original = undefined;
  if (original !== undefined && error.httpStatus !== 500) {
    error.original = new ConnectError(original.rawMessage, original.code);
    error.original.details = original.details.filter(
      (detail) => !("type" in detail) || detail.type !== "google.rpc.DebugInfo",
    );
  }
  throw error;
}
