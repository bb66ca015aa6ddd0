import { useEffect, useState } from "preact/hooks";
import { type ApiClient, createClient, ROOT } from "./api/client.js";
import { ApiError, toApiError } from "./api/errors.js";
import { findScopes, isBadKey, missingScopeOf, type Scope } from "./api/scopes.js";

// The storage key includes the path, because two gateways may share an origin under different
// prefixes.
const STORED_KEY = `twotier key ${ROOT.pathname}`;

export interface Session {
  readonly client: ApiClient;
  readonly scopes: readonly Scope[];
}

interface SessionState {
  readonly session?: Session;
  /** A key that was typed, or one kept from before a reload, is being checked. */
  readonly checking?: "typed" | "kept";
  /** Why there is no session. */
  readonly error?: ApiError;
}

interface SessionControl extends SessionState {
  signIn(pasted: string): void;
  signOut(): void;
}

/**
 * Holds the API key and its scopes. The key is kept in session storage, so it is cleared when the
 * tab closes.
 */
export function useSession(): SessionControl {
  const [state, setState] = useState<SessionState>(
    storage()?.[STORED_KEY] ? { checking: "kept" } : {},
  );

  function end(error?: ApiError): void {
    if (error === undefined || isBadKey(error)) storage()?.removeItem(STORED_KEY);
    setState({ error });
  }

  /** A key may be revoked, or lose a scope, while it is in use. */
  function learnFrom(error: ApiError): void {
    if (isBadKey(error)) end(error);
    const lost = missingScopeOf(error);
    if (lost === undefined) return;
    setState(({ session, ...rest }) => ({
      ...rest,
      session: session && { ...session, scopes: session.scopes.filter((scope) => scope !== lost) },
    }));
  }

  async function begin(key: string): Promise<void> {
    try {
      const scopes = await findScopes(createClient(key));
      storage()?.setItem(STORED_KEY, key);
      setState({ session: { client: createClient(key, learnFrom), scopes } });
    } catch (error) {
      end(toApiError(error));
    }
  }

  useEffect(() => {
    const kept = storage()?.getItem(STORED_KEY);
    if (kept) void begin(kept);
  }, []);

  return {
    ...state,
    signIn(pasted) {
      const key = pasted.trim().replace(/^(Authorization: *)?Bearer +/i, "");
      if (/^[!-~]+$/.test(key)) {
        setState({ checking: "typed" });
        void begin(key);
      } else end(new ApiError(0, { message: "a key is one word of ASCII characters" }));
    },
    signOut: () => end(),
  };
}

/** Returns undefined if the browser blocks storage. The key then lasts only until a reload. */
function storage(): Storage | undefined {
  try {
    return sessionStorage;
  } catch {
    return undefined;
  }
}
