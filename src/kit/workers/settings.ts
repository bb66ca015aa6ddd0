import { type SettingType, wholeNumber } from "../core/setting-types.js";

const number = wholeNumber(1, 256);

const numberOrAuto: SettingType<number | "auto"> = {
  takes: `${number.takes}, or auto`,
  parse: (text) => (text.toLowerCase() === "auto" ? "auto" : number.parse(text)),
};

export const workerSettings = {
  WORKERS: { type: numberOrAuto, default: "1" },
} as const;
