// What the console reads of the REST API's replies. Times are Unix seconds.

export interface User {
  readonly id: string;
  readonly username: string;
  readonly email: string;
  readonly full_name: string;
  readonly updated_at: number;
  readonly etag: string;
}

export interface UserPage {
  readonly users: readonly User[];
  readonly next_page_token: string;
}

export type Phase = "dns_ms" | "connect_ms" | "tls_ms" | "first_byte_ms" | "transfer_ms";

/** The reply to a call, and the part of a logged call that is the same. */
export interface CallResult {
  readonly call_id: string;
  readonly status_code: number;
  readonly body_length: number;
  readonly duration_ms: number;
  readonly final_url: string;
  readonly redirect_count: number;
  readonly content_type: string;
  readonly timings: Readonly<Record<Phase, number>>;
  readonly tls_expires_at: number;
}

export interface Call extends CallResult {
  readonly url: string;
  readonly created_at: number;
  readonly error_reason: string;
  readonly error_message: string;
}

export interface CallPage {
  readonly calls: readonly Call[];
  readonly next_page_token: string;
}

export interface Figures {
  readonly calls: number;
  readonly failures: number;
  readonly http_errors: number;
  readonly p50_ms: number;
  readonly p95_ms: number;
}

export interface Bucket {
  readonly start: number;
  readonly figures: Figures;
}

export interface Summary {
  readonly until: number;
  readonly bucket_seconds: number;
  readonly total: Figures;
  readonly buckets: readonly Bucket[];
  readonly hosts: readonly { host: string; calls: number; failures: number }[];
  readonly failure_reasons: readonly { reason: string; calls: number }[];
  readonly certificates: readonly { host: string; expires_at: number }[];
}
