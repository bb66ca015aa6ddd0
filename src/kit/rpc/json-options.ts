import { TextDecoder } from "node:util";
import type { DescService, JsonReadOptions, JsonWriteOptions } from "@bufbuild/protobuf";
import { typesOf } from "../core/descriptors.js";

export type JsonOptions = Partial<JsonReadOptions & JsonWriteOptions> & {
  readonly textDecoder: TextDecoder;
};

/** How a service's messages are read and written as Connect's JSON. */
export function jsonOptionsOf(service: DescService): JsonOptions {
  return {
    ignoreUnknownFields: true,
    registry: typesOf(service),
    // The default decoder would turn invalid bytes into U+FFFD without a word.
    textDecoder: new TextDecoder("utf-8", { fatal: true }),
  };
}
