import { useEffect, useState } from "preact/hooks";
import type { ApiClient } from "../api/client.js";
import { followUsers } from "../api/feed.js";

// However many users change, the list is read at most 30 times a minute.
const REFRESH_GAP_MS = 2000;

export type FeedStatus = "Connecting" | "Live" | "Reconnecting";

/**
 * Calls `refresh` when users have changed. A hidden tab closes its stream, since a browser opens
 * only six HTTP/1.1 connections to a host for all its tabs together.
 */
export function useLiveUsers(client: ApiClient, refresh: () => void): FeedStatus {
  const [status, setStatus] = useState<FeedStatus>("Connecting");
  const isVisible = useIsVisible();
  useEffect(() => {
    if (!isVisible) return undefined;
    const controller = new AbortController();
    let timer: number | undefined;
    let nextAt = 0;
    const onChange = (): void => {
      timer ??= setTimeout(() => {
        timer = undefined;
        nextAt = performance.now() + REFRESH_GAP_MS;
        refresh();
      }, nextAt - performance.now());
    };
    const onStatus = (isLive: boolean): void => setStatus(isLive ? "Live" : "Reconnecting");
    void followUsers(client, { onChange, onStatus }, controller.signal);
    return () => {
      controller.abort();
      clearTimeout(timer);
    };
  }, [client, isVisible]);
  return status;
}

function useIsVisible(): boolean {
  const [isVisible, setIsVisible] = useState(!document.hidden);
  useEffect(() => {
    const follow = (): void => setIsVisible(!document.hidden);
    document.addEventListener("visibilitychange", follow);
    return () => document.removeEventListener("visibilitychange", follow);
  }, []);
  return isVisible;
}
