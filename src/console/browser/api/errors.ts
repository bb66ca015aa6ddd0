interface FieldProblem {
  readonly field: string;
  readonly message: string;
}

interface ErrorBody {
  readonly message: string;
  readonly reason?: string;
  readonly request_id?: string;
  readonly details?: readonly FieldProblem[];
}

/** A request that did not succeed. Its status is 0 if no reply came. */
export class ApiError extends Error {
  readonly reason: string;
  readonly requestId: string | undefined;
  readonly details: readonly FieldProblem[];

  constructor(
    readonly status: number,
    body: ErrorBody,
  ) {
    super(body.message);
    this.reason = body.reason ?? "";
    this.requestId = body.request_id;
    this.details = body.details ?? [];
  }
}

/** A proxy in front of the gateway may answer with a page of its own instead of our JSON. */
export async function errorOf(reply: Response): Promise<ApiError> {
  const body: Partial<ErrorBody> | null = await reply.json().catch(() => null);
  const message = body?.message ?? `the server answered with status ${reply.status}`;
  return new ApiError(reply.status, { ...body, message: String(message) });
}

export function toApiError(error: unknown): ApiError {
  if (error instanceof ApiError) return error;
  return new ApiError(0, { message: "no answer came from the gateway" });
}
