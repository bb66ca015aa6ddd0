import type { DescService } from "@bufbuild/protobuf";
import { type SettingType, url } from "../core/setting-types.js";

export const remoteSettings = {} as const;

/** What the setting that says where a service is takes. */
export const serviceUrl: SettingType<string> = url("http", "https");

/** The name of that setting: `ORDER_SERVICE_URL` for `shop.v1.OrderService`. */
export function urlSettingOf({ name }: DescService): string {
  const words = name.replace(/Service$/, "").replace(/(?<=[a-z\d])(?=[A-Z])/g, "_");
  return `${words.toUpperCase()}_SERVICE_URL`;
}
