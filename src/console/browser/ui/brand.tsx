import type { JSX } from "preact";
import { ROOT } from "../api/client.js";

export function Brand(): JSX.Element {
  return (
    <span class="brand">
      <img src={new URL("console/icon.svg", ROOT).href} alt="" width="20" height="20" />
      twotier
    </span>
  );
}
