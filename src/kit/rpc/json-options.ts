import { TextDecoder } from "node:util";
import type { DescMethod, JsonReadOptions, JsonWriteOptions } from "@bufbuild/protobuf";
import { typesOf } from "../core/descriptors.js";
import { quoteLongNumbers } from "./long-numbers.js";

export type JsonOptions = Partial<JsonReadOptions & JsonWriteOptions> & {
  readonly textDecoder: { decode(bytes: Uint8Array): string };
};

// The default decoder would silently turn invalid bytes into U+FFFD.
const utf8 = new TextDecoder("utf-8", { fatal: true });

/** How a method's messages are read and written as Connect's JSON. */
export function jsonOptionsOf({ parent, input }: DescMethod): JsonOptions {
  const registry = typesOf(parent);
  return {
    ignoreUnknownFields: true,
    registry,
    // The decoder is the only place where Connect lets us change the text before JSON.parse.
    textDecoder: { decode: (bytes) => quoteLongNumbers(utf8.decode(bytes), input, registry) },
  };
}
