import type { DescService } from "@bufbuild/protobuf";
import { listOf, type SettingType, text, url, wholeNumber } from "../core/setting-types.js";

const pemFile = { type: text("the path of a PEM file") };

export const remoteSettings = {
  BACKEND_CA_FILE: pemFile,
  BACKEND_CERT_FILE: pemFile,
  BACKEND_KEY_FILE: pemFile,
} as const;

/** Only the gateway reads this. */
export const timeoutSettings = { BACKEND_TIMEOUT_MS: { type: wholeNumber(1, 3_600_000) } } as const;

export const serviceUrl: SettingType<string> = url("http", "https");

const urlList = listOf("URLs", (item) => serviceUrl.parse(item) !== undefined);

/** The type of a service's URL setting: one URL, or a list of replicas. */
export const serviceUrls: SettingType<string[]> = {
  takes: `${serviceUrl.takes}, or a comma-separated list of them`,
  parse(value) {
    const urls = urlList.parse(value);
    return urls?.length ? [...new Set(urls)] : undefined;
  },
};

/** Returns the name of a service's URL setting: `ORDER_SERVICE_URL` for `shop.v1.OrderService`. */
export function urlSettingOf({ name }: DescService): string {
  const words = name.replace(/Service$/, "").replace(/(?<=[a-z\d])(?=[A-Z])/g, "_");
  return `${words.toUpperCase()}_SERVICE_URL`;
}
