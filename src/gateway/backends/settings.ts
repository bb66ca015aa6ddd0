import { isMetadataName } from "../../kit/core/metadata.js";
import { listOf } from "../../kit/core/setting-types.js";
import { serviceUrl, timeoutSettings } from "../../kit/remote/settings.js";

/** An item of BACKEND_URLS: `URL`, or `FILE=URL` with a descriptor set. */
export interface BackendEntry {
  readonly url: string;
  readonly file: string | undefined;
  /** The services that the URL names in `?services=a.v1.One+a.v1.Two`, if it names any. */
  readonly serviceNames: readonly string[] | undefined;
}

export function entryOf(item: string): BackendEntry {
  const [, file, url = ""] = /^(?:(?!https?:\/\/)(.+?)=)?(https?:\/\/.*)$/.exec(item) ?? [];
  const named = URL.canParse(url) ? new URL(url).searchParams.getAll("services") : [];
  return { url, file, serviceNames: named.join(" ").match(/\S+/g) ?? undefined };
}

/** Reads an item of FORWARD_HEADERS or RETURN_HEADERS: `NAME`, or `FROM=TO` to rename it. */
export function renamingOf(item: string): [from: string, to: string] {
  const [from = "", to = from] = item.toLowerCase().split(/=(.*)/);
  return [from, to];
}

/** Makes the test for an item of HIDDEN_METHODS, in which `*` stands for any text. */
export function methodPatternOf(item: string): RegExp {
  return new RegExp(`^${item.replaceAll(".", "\\.").replace(/\*+/g, ".*")}$`);
}

const headerNames = {
  type: listOf(
    "header names, each alone or as FROM=TO, other than x-twotier-* and those of HTTP and gRPC themselves",
    (item) => renamingOf(item).every(isMetadataName),
  ),
};

export const backendSettings = {
  ...timeoutSettings,
  BACKEND_URLS: {
    type: listOf(
      "URLs that start with http:// or https://, each alone or as FILE=URL",
      (item) => serviceUrl.parse(entryOf(item).url) !== undefined,
    ),
  },
  FORWARD_HEADERS: headerNames,
  RETURN_HEADERS: headerNames,
  HIDDEN_METHODS: {
    type: listOf("methods such as shop.v1.OrderService/Purge or shop.v1.Admin/*", (item) =>
      /^([\w.*]+\/[\w*]+|[\w.*]*\*[\w*]*)$/.test(item),
    ),
  },
} as const;
