import type { IncomingHttpHeaders } from "node:http";
import type { DescMethod, DescService } from "@bufbuild/protobuf";
import { operationOf, repliesWithStream, type UnaryOperation } from "./api.js";
import type { RequestContext } from "./context.js";

/** One call, on either tier. */
export interface Call {
  readonly method: DescMethod;
  /** The decoded message; an AsyncIterable of them where the client streams. */
  readonly request: object;
  /** In lower case, as they reached this service. */
  readonly headers: IncomingHttpHeaders;
  readonly context: RequestContext;
}

/**
 * Wraps each call. It may throw, answer by itself, or give what `next` gives: the reply, or an
 * AsyncIterable of replies where the server streams.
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
