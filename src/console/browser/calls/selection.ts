import type { ApiClient } from "../api/client.js";

/** Which calls the view shows. The overview and the history both follow it. */
export interface Selection {
  readonly client: ApiClient;
  readonly filter: { readonly since: number; readonly host: string };
  /** Increases with each refresh, which makes the data load again. */
  readonly version: number;
}
