import { listOf } from "../../kit/core/setting-types.js";
import { serviceUrl } from "../../kit/remote/settings.js";

/** An item of BACKEND_URLS: `URL`, or `FILE=URL` with a descriptor set. */
export interface BackendEntry {
  readonly url: string;
  readonly file: string | undefined;
}

export function entryOf(item: string): BackendEntry {
  const [, file, url = ""] = /^(?:(?!https?:\/\/)(.+?)=)?(https?:\/\/.*)$/.exec(item) ?? [];
  return { url, file };
}

export const backendSettings = {
  BACKEND_URLS: {
    type: listOf(
      "URLs that start with http:// or https://, each alone or as FILE=URL",
      (item) => serviceUrl.parse(entryOf(item).url) !== undefined,
    ),
  },
} as const;
