/** A day of calls to six hosts, with a bad hour in it. Nothing is ever sent to them. */
export const SAMPLE_CALLS = `
  SELECT setseed(0.3);
  INSERT INTO call_logs (created_at, url, final_url, host, status_code, body_length, content_type,
    redirect_count, duration_ms, dns_ms, connect_ms, tls_ms, first_byte_ms, transfer_ms,
    tls_expires_at, error_reason, error_message)
  SELECT now() - hours_ago * interval '1 hour', url, url, host,
    CASE WHEN failed THEN 0 WHEN luck > 0.99 THEN 404 WHEN luck > 0.985 THEN 503 ELSE 200 END,
    CASE WHEN failed THEN 0 ELSE 400 + 90 * wait END, 'application/json', 0,
    46 + wait, 4, 12, 24, wait, 6,
    CASE WHEN NOT failed THEN now() + (ARRAY[61.5, 34.5, 9.5, 78.5, 47.5, 203.5])[pick] * interval '1 day' END,
    CASE WHEN failed THEN (ARRAY['TARGET_TIMEOUT', 'TARGET_TIMEOUT', 'TARGET_UNREACHABLE',
      'TARGET_TIMEOUT', 'TARGET_UNREACHABLE', 'TARGET_BODY_BROKEN'])[1 + n % 6] END,
    CASE WHEN failed THEN 'call failed' END
  FROM (
    SELECT n, 0.01 + n / 1000.0 AS hours_ago, random() AS luck, random() AS kept, random() AS pace,
      1 + floor(6 * random() ^ 2)::int AS pick
    FROM generate_series(0, 23900) AS n
  ) AS drawn,
    LATERAL (SELECT exp(-least(50, ((hours_ago - 7) / 0.7) ^ 2)) AS trouble,
      (ARRAY['api', 'hooks', 'files', 'search', 'status', 'www'])[pick] || '.example.com' AS host) AS a,
    LATERAL (SELECT luck < 0.004 + 0.1 * trouble AS failed,
      round((18 + 130 * pace ^ 4) * (1 + 1.6 * trouble)) AS wait,
      'https://' || host || (ARRAY['/v2/orders/', '/deliveries/', '/reports/'])[1 + pick % 3] || 48211 - n AS url) AS b
  WHERE kept < 0.6 + 0.35 * cos((hours_ago - 5) * pi() / 12)`;
