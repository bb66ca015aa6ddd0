import type { IncomingHttpHeaders } from "node:http2";
import { invalidInput } from "../../kit/core/errors.js";
import { isMetadataValue, metadataFormOf } from "../../kit/core/metadata.js";
import type { HeaderRules } from "../../kit/remote/remote-api.js";
import { renamingOf } from "./settings.js";

/** Makes the rules for FORWARD_HEADERS and RETURN_HEADERS, or undefined if both are empty. */
export function createHeaderRules(
  forwardItems: readonly string[] = [],
  returnItems: readonly string[] = [],
): HeaderRules | undefined {
  if (forwardItems.length + returnItems.length === 0) return undefined;
  const forwarded = forwardItems.map(renamingOf);
  const returned = returnItems.map(renamingOf);

  /** A value that gRPC does not allow is left out. The call has run, so it must not fail for it. */
  function* returnedIn(block: IncomingHttpHeaders, prefix = ""): Iterable<[string, string[]]> {
    for (const [from, to] of returned) {
      const values = valuesOf(block, prefix + from).filter((value) => isMetadataValue(to, value));
      if (values.length > 0) yield [to, values];
    }
  }

  const takeTrailers: HeaderRules["takeTrailers"] = (context, trailers = {}) => {
    for (const [name, values] of returnedIn(trailers)) context.setReplyTrailer(name, values);
  };

  return {
    forward({ headers }) {
      const present = forwarded.filter(([from]) => Object.hasOwn(headers, from));
      return Object.fromEntries(
        present.map(([from, to]) => {
          const value = valuesOf(headers, from).join(", ");
          if (isMetadataValue(to, value)) return [to, value];
          throw invalidInput({ field: from, message: `must be ${metadataFormOf(to)}` });
        }),
      );
    },
    takeHeaders(context, headers) {
      // A gRPC reply without a message may have a single block, which counts as its trailers.
      if ("grpc-status" in headers) return takeTrailers(context, headers);
      for (const [name, values] of returnedIn(headers)) context.setReplyHeader(name, values);
      for (const [name, values] of returnedIn(headers, "trailer-"))
        context.setReplyTrailer(name, values);
    },
    takeTrailers,
  };
}

function valuesOf(block: IncomingHttpHeaders, name: string): string[] {
  return Object.hasOwn(block, name) ? [block[name] ?? []].flat() : [];
}
