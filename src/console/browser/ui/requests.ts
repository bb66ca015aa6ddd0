import { useEffect, useRef, useState } from "preact/hooks";
import type { ApiClient, RequestOptions } from "../api/client.js";
import { type ApiError, toApiError } from "../api/errors.js";

export interface Resource<Data> {
  /** While loading, this keeps the previous reply, so that the page does not jump. */
  readonly data?: Data;
  readonly error?: ApiError;
  /** The query has changed, and its reply has not come yet. */
  readonly isLoading: boolean;
  reload(): void;
}

interface Outcome<Data> extends Pick<Resource<Data>, "data" | "error"> {
  readonly asked?: string;
  readonly version?: number;
}

/**
 * Sends a GET, and repeats it whenever its query or `version` changes. A new query cancels the
 * request in flight. A new version waits for it, because frequent changes could otherwise cancel
 * every request.
 */
export function useResource<Data>(
  client: ApiClient,
  path: string,
  query: RequestOptions["query"],
  version: number,
): Resource<Data> {
  const [attempt, setAttempt] = useState(0);
  const [outcome, setOutcome] = useState<Outcome<Data>>({});
  const asked = JSON.stringify([query, attempt]);
  const outdated = useRef<Outcome<Data> | undefined>(undefined);
  if (outcome.asked === asked && outcome.version !== version) outdated.current = outcome;
  useEffect(() => {
    const controller = new AbortController();
    const { signal } = controller;
    client.json<Data>(path, { query, signal }).then(
      (data) => signal.aborted || setOutcome({ asked, version, data }),
      (error) => signal.aborted || setOutcome({ asked, version, error: toApiError(error) }),
    );
    return () => controller.abort();
  }, [client, path, asked, outdated.current]);

  const isLoading = outcome.asked !== asked;
  return {
    data: outcome.data,
    error: isLoading ? undefined : outcome.error,
    isLoading,
    reload: () => setAttempt(attempt + 1),
  };
}

interface Action {
  readonly isBusy: boolean;
  readonly error?: ApiError;
  /** Does nothing while earlier work is still running. */
  run(work: () => Promise<void>): Promise<void>;
}

/** Tracks whether an action that the user started is running, and its error if it failed. */
export function useAction(): Action {
  const [state, setState] = useState<Omit<Action, "run">>({ isBusy: false });
  return {
    ...state,
    async run(work) {
      if (state.isBusy) return;
      setState({ isBusy: true });
      const error = await work().then(() => undefined, toApiError);
      setState({ isBusy: false, error });
    },
  };
}
