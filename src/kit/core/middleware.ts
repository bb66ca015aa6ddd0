import type { IncomingHttpHeaders } from "node:http";
import type { DescMethod, DescService } from "@bufbuild/protobuf";
import { operationOf, repliesWithStream, type UnaryOperation } from "./api.js";
import type { RequestContext } from "./context.js";

/** One call of a method, as middleware sees it. It may come from REST, from RPC or from a job. */
export interface Call {
  readonly method: DescMethod;
  /**
   * The decoded message. For a client or bidirectional stream, it is an AsyncIterable of messages.
   */
  readonly request: object;
  /** The request's headers as this service received them, with names in lower case. */
  readonly headers: IncomingHttpHeaders;
  readonly context: RequestContext;
}

/**
 * A function that wraps every call of a service's methods, including those that jobs make. `next`
 * validates the request and then runs the handler.
 *
 * It may throw, return a reply of its own, or return the result of `next`. For a server or
 * bidirectional stream, that result is an AsyncIterable of replies, and `next` resolves before the
 * first of them is made.
 */
export type Middleware = (call: Call, next: () => Promise<object>) => Promise<object>;

export function withMiddleware(service: DescService, api: object, middleware: Middleware): object {
  const operations = service.methods.map((method) => {
    const operation = operationOf<UnaryOperation>(api, method);
    const wrapped: UnaryOperation = async (request, context) =>
      middleware({ method, request, headers: context.headers, context }, async () =>
        operation(request, context),
      );
    async function* stream(request: object, context: RequestContext): AsyncIterable<object> {
      yield* (await wrapped(request, context)) as AsyncIterable<object>;
    }
    return [method.localName, repliesWithStream(method) ? stream : wrapped];
  });
  return Object.fromEntries(operations);
}
