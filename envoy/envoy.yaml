# Envoy in front of REANA, asking reana-authz about every request.
#
# The tests and `make demo` run this file with nothing changed but addresses.
# It needs Envoy 1.38 or later.
# To deploy it:
#   1. Set the four addresses under `clusters`.
#   2. Put it behind one ingress that terminates TLS and sets X-Forwarded-Proto.
#      For any other arrangement, see `xff_num_trusted_hops`.
#   3. Let nothing but this proxy reach REANA's server, which trusts the
#      x-reana-user-* headers, or reana-authz's gRPC port.
#   4. Keep Envoy's own log level at info or above: debug prints credentials.

admin:
  # It can stop Envoy and has no authentication, so it stays on loopback.
  address:
    socket_address: { address: 127.0.0.1, port_value: 9901 }

overload_manager:
  resource_monitors:
    - name: envoy.resource_monitors.global_downstream_max_connections
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.resource_monitors.downstream_connections.v3.DownstreamConnectionsConfig
        max_active_downstream_connections: 20000

static_resources:
  listeners:
    - name: reana
      address:
        socket_address: { address: 0.0.0.0, port_value: 8080 }
      filter_chains:
        # Tokens must not cross a network in the clear. As it stands, this listener
        # is for use behind an ingress that terminates TLS. To terminate TLS here
        # instead, set `xff_num_trusted_hops` to 0 and add this beside `filters`:
        #
        # transport_socket:
        #   name: envoy.transport_sockets.tls
        #   typed_config:
        #     "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
        #     common_tls_context:
        #       alpn_protocols: [h2, http/1.1]
        #       tls_certificates:
        #         - certificate_chain: { filename: /etc/envoy/tls/tls.crt }
        #           private_key: { filename: /etc/envoy/tls/tls.key }
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: reana

                # Believe X-Forwarded-For and -Proto from this many proxies in front.
                # REANA redirects whatever is not marked as HTTPS, so a client loops if
                # the mark is lost:
                #   - Behind proxies that set X-Forwarded-Proto, give their number.
                #   - With TLS terminated here, give 0.
                #   - Behind a load balancer that terminates TLS and sets no header, give
                #     0, and add this beside `virtual_hosts`:
                #       request_headers_to_add:
                #         - header: { key: x-forwarded-proto, value: https }
                #           append_action: OVERWRITE_IF_EXISTS_OR_ADD
                use_remote_address: true
                xff_num_trusted_hops: 1

                # The router, reana-authz and REANA all see the same path. %2F stays,
                # as it can be part of a file name.
                normalize_path: true
                merge_slashes: true
                path_with_escaped_slashes_action: KEEP_UNCHANGED

                # Room for a 32 KiB token, the most that reana-authz takes, in both
                # the header and the query.
                max_request_headers_kb: 80
                common_http_protocol_options:
                  # uWSGI reads x_reana_user_id as x-reana-user-id. reana-authz removes
                  # such spellings too.
                  headers_with_underscores_action: DROP_HEADER
                  idle_timeout: 600s
                http2_protocol_options:
                  max_concurrent_streams: 100

                # An upload or a download may take any time, as long as it moves.
                request_headers_timeout: 30s
                stream_idle_timeout: 600s

                # A WebSocket is checked once, at its handshake.
                upgrade_configs:
                  - upgrade_type: websocket

                access_log:
                  - name: envoy.access_loggers.stdout
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.access_loggers.stream.v3.StdoutAccessLog
                      log_format:
                        # Tokens and authorization codes come in the query, so neither the
                        # query nor the Referer is logged.
                        json_format:
                          time: "%START_TIME%"
                          request_id: "%REQ(X-REQUEST-ID)%"
                          client: "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%"
                          method: "%REQ(:METHOD)%"
                          path: "%PATH(NQ:PATH)%"
                          status: "%RESPONSE_CODE%"
                          details: "%RESPONSE_CODE_DETAILS%"
                          user_id: "%DYNAMIC_METADATA(envoy.filters.http.ext_authz:user_id)%"
                          reason: "%DYNAMIC_METADATA(envoy.filters.http.ext_authz:reason)%"
                          upstream: "%UPSTREAM_CLUSTER%"
                          duration_ms: "%DURATION%"
                          bytes_received: "%BYTES_RECEIVED%"
                          bytes_sent: "%BYTES_SENT%"

                # When reana-authz does not answer, refuse in the shape that it would:
                # REANA's clients print `message`. Its own denials pass unchanged.
                local_reply_config:
                  mappers:
                    - filter:
                        extension_filter:
                          name: envoy.access_loggers.extension_filters.cel
                          typed_config:
                            "@type": type.googleapis.com/envoy.extensions.access_loggers.filters.cel.v3.ExpressionFilter
                            expression: response.code_details == 'ext_authz_error'
                      headers_to_add:
                        - header: { key: retry-after, value: "5" }
                        - header: { key: cache-control, value: no-store }
                      body_format_override:
                        json_format:
                          code: authz_unavailable
                          message: REANA cannot check your credentials just now. Try again in a moment.
                          request_id: "%REQ(X-REQUEST-ID)%"

                http_filters:
                  # With `upstream.mode = "legacy-token"`, REANA's redirects repeat the
                  # query, and so the user's REANA token. These two filters give them the
                  # query that the client sent, or no token if they lead to another origin.
                  # They are on for REANA's API alone: another upstream could use them to
                  # get at a token in that query.
                  - name: remember_target
                    disabled: true
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.set_filter_state.v3.Config
                      on_request_headers:
                        - object_key: reana.client_target
                          factory_key: envoy.string
                          format_string:
                            text_format_source: { inline_string: "%REQ(:PATH)%" }
                        - object_key: reana.client_origin
                          factory_key: envoy.string
                          format_string:
                            text_format_source: { inline_string: "%REQ(X-FORWARDED-PROTO)%://%REQ(:AUTHORITY)%" }
                  - name: clean_redirect
                    disabled: true
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.common.matching.v3.ExtensionWithMatcher
                      # Lua is dear, so no other response gets as far as the script.
                      xds_matcher:
                        matcher_list:
                          matchers:
                            - predicate:
                                not_matcher:
                                  single_predicate:
                                    input:
                                      name: location
                                      typed_config:
                                        "@type": type.googleapis.com/envoy.type.matcher.v3.HttpResponseHeaderMatchInput
                                        header_name: location
                                    value_match: { contains: access_token }
                              on_match:
                                action:
                                  name: skip
                                  typed_config:
                                    "@type": type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter
                      extension_config:
                        name: envoy.filters.http.lua
                        typed_config:
                          "@type": type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua
                          default_source_code:
                            inline_string: |
                              local function without_tokens(text, value)
                                text = text:gsub("access_token=" .. value, "")
                                -- The address is encoded in a parameter, such as `next`.
                                return (text:gsub("access_token%%[25]*3[Dd]" .. value, ""))
                              end

                              local function plain(origin)
                                return (origin:lower():gsub(":443$", ""):gsub(":80$", ""))
                              end

                              -- The step up to HTTPS counts as the same origin.
                              local function stays_at(origin, location)
                                if location:find("^/[^/\\%s]") then return true end
                                local to, from = plain(location:match("^%a+://[^/?]+") or "none"), plain(origin)
                                return to == from or to == from:gsub("^http:", "https:")
                              end

                              function envoy_on_response(response)
                                local headers, state = response:headers(), response:streamInfo():filterState()
                                local location = headers:get("location")
                                if location:find("[?&]access_token=") and stays_at(state:get("reana.client_origin") or "", location) then
                                  local target = state:get("reana.client_target") or ""
                                  location = location:match("^[^?]*") .. (target:match("%?.*") or "")
                                else
                                  location = without_tokens(location, "[^&#]*")
                                end
                                headers:replace("location", location)
                                -- A redirect's body is a page that links to the same address.
                                local is_redirect = headers:get(":status"):sub(1, 1) == "3"
                                if is_redirect then headers:replace("content-length", "0") end
                                local body = response:body()
                                if not body then return end
                                local text = is_redirect and "" or without_tokens(body:getBytes(0, body:length()), "[%w%%._~-]*")
                                body:setBytes(text)
                                response:headers():replace("content-length", tostring(#text))
                              end
                  # Never switch this filter off for a route: that route would keep the
                  # identity headers that a client sends. reana-authz knows which routes
                  # are public.
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      transport_api_version: V3
                      failure_mode_allow: false
                      status_on_error: { code: ServiceUnavailable }
                      grpc_service:
                        envoy_grpc:
                          cluster_name: authz
                          # The default is the cluster's name, which need not be a valid host.
                          authority: reana-authz
                        # Above reana-authz's `decision.timeout` of 2 s, so that its own 503,
                        # which says what is wrong, arrives first.
                        timeout: 3s
                  # With `upstream.hide_token`, reana-authz marks the requests whose response holds
                  # the user's REANA token. This filter must follow ext_authz to see the mark.
                  - name: hide_token
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.common.matching.v3.ExtensionWithMatcher
                      # No other request gets as far as the script, nor does a denial.
                      xds_matcher:
                        matcher_list:
                          matchers:
                            - predicate:
                                or_matcher:
                                  predicate:
                                    - not_matcher:
                                        single_predicate:
                                          input:
                                            name: mark
                                            typed_config:
                                              "@type": type.googleapis.com/envoy.type.matcher.v3.HttpRequestHeaderMatchInput
                                              header_name: x-reana-authz-hide-token
                                          value_match: { contains: "1" }
                                    - single_predicate:
                                        input:
                                          name: local_reply
                                          typed_config:
                                            "@type": type.googleapis.com/envoy.type.matcher.v3.HttpResponseLocalReplyMatchInput
                                        value_match: { exact: "true" }
                              on_match:
                                action:
                                  name: skip
                                  typed_config:
                                    "@type": type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter
                      extension_config:
                        name: envoy.filters.http.lua
                        typed_config:
                          "@type": type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua
                          stat_prefix: hide_token
                          default_source_code:
                            inline_string: |
                              local PLACEHOLDER = '"$(reana-authz token)"'
                              local WITHHELD = '{"code":"token_not_hidden","message":"REANA\'s answer was withheld, '
                                .. 'as the proxy could not remove the access token from it."}'

                              local function end_of_string(text, at)
                                repeat
                                  at = assert(text:find('["\\]', at + 1))
                                  local is_escape = text:sub(at, at) == "\\"
                                  if is_escape then at = at + 1 end
                                until not is_escape
                                return at
                              end

                              local function unescaped(name)
                                return (name:gsub("\\u00(%x%x)", function(hex) return string.char(tonumber(hex, 16)) end))
                              end

                              -- Replaces each reana_token.value in a JSON object, and leaves every other byte.
                              -- Raises an error if the text has another shape, or the token is elsewhere too.
                              local function hidden(text)
                                assert(text:find("^%s*{") and not text:find("%z"))
                                local keys, depth, parts, tokens, copied = {}, 0, {}, {}, 0
                                local at = text:find("{")
                                repeat
                                  local char = text:sub(at, at)
                                  if char == '"' then
                                    local last = end_of_string(text, at)
                                    local content = text:sub(at + 1, last - 1)
                                    local value = text:match("^%s*:%s*(.)", last + 1)
                                    if value then
                                      keys[depth] = unescaped(content)
                                      if keys[depth] == "reana_token" then assert(value:find("[{n]")) end
                                      if keys[depth - 1] == "reana_token" and keys[depth] == "value" then assert(value:find('["n]')) end
                                    elseif keys[depth - 1] == "reana_token" and keys[depth] == "value" and content ~= "" then
                                      table.insert(parts, text:sub(copied + 1, at - 1) .. PLACEHOLDER)
                                      table.insert(tokens, content)
                                      copied = last
                                    end
                                    at = last
                                  elseif char == "{" or char == "[" then
                                    depth = depth + 1
                                  else
                                    keys[depth], depth = nil, depth - 1
                                  end
                                  at = text:find('[][{}"]', at + 1)
                                until depth == 0
                                assert(not at)
                                text = table.concat(parts) .. text:sub(copied + 1)
                                for _, token in ipairs(tokens) do assert(not text:find(token, 1, true)) end
                                return text
                              end

                              local function cleaned(headers, text)
                                assert((headers:get("content-encoding") or "identity") == "identity")
                                -- Redirects and errors may be HTML.
                                if headers:get(":status"):sub(1, 1) ~= "2" and not text:find("reana_token") then return text end
                                return hidden(text)
                              end

                              function envoy_on_response(response)
                                -- Envoy answers 500 itself if the body is over its buffer of 1 MiB.
                                local body = response:body()
                                if not body or body:length() == 0 then return end
                                local headers = response:headers()
                                -- After an error that is not caught, Envoy would send the response as it is.
                                local is_clean, text = pcall(cleaned, headers, body:getBytes(0, body:length()))
                                if not is_clean then
                                  text = WITHHELD
                                  headers:replace(":status", "502")
                                  headers:replace("content-type", "application/json")
                                  headers:remove("content-encoding")
                                end
                                body:setBytes(text)
                                headers:replace("content-length", tostring(#text))
                              end
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                      suppress_envoy_headers: true

                route_config:
                  virtual_hosts:
                    - name: reana
                      domains: ["*"]
                      routes:
                        # An authorization code works once, and a provider that sees it again may revoke
                        # what it gave for it. So this is repeated only if no replica has got it.
                        - match: { path_separated_prefix: /api/authz/callback }
                          route:
                            cluster: authz_api
                            # It waits for several calls to the provider.
                            timeout: 60s
                            retry_policy:
                              retry_on: connect-failure,reset-before-request
                              num_retries: 2
                              retry_host_predicate: &another_replica
                                - name: envoy.retry_host_predicates.previous_hosts
                                  typed_config:
                                    "@type": type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate
                              host_selection_retry_max_attempts: 3
                        - match: { path_separated_prefix: /api/authz }
                          route: &authz_api
                            cluster: authz_api
                            # The others are safe to repeat. Without this, a replica that
                            # dies fails logins, and peers that are fetching our keys.
                            retry_policy:
                              retry_on: connect-failure,reset
                              num_retries: 2
                              retry_host_predicate: *another_replica
                              host_selection_retry_max_attempts: 3
                        - match: { path: /api/.well-known/openid-configuration }
                          route: *authz_api
                        # 0s lifts Envoy's limit of 15 s on a whole response.
                        - match: { path_separated_prefix: /api }
                          route: { cluster: reana_server, timeout: 0s }
                          typed_per_filter_config:
                            remember_target: &enabled
                              "@type": type.googleapis.com/envoy.config.route.v3.FilterConfig
                              config: {}
                            clean_redirect: *enabled
                        - match: { path_separated_prefix: /oauth }
                          route: { cluster: reana_server, timeout: 60s }
                        - match: { prefix: / }
                          route: { cluster: reana_ui }

  clusters:
    # Every address that the name resolves to is a replica. In Kubernetes, name a
    # headless Service: a cluster IP would pin all checks to one pod.
    - name: authz
      type: STRICT_DNS
      dns_lookup_family: V4_PREFERRED
      connect_timeout: 0.5s
      load_assignment:
        cluster_name: authz
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: reana-authz, port_value: 9001 }
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options:
              connection_keepalive: { interval: 30s, timeout: 5s }
          # A check is safe to repeat. This covers the time between the death of a replica
          # and the health check that notices it. In the filter's `grpc_service`, the same
          # policy would be parsed anew for every request.
          retry_policy:
            retry_on: connect-failure,refused-stream,reset
            num_retries: 2
            retry_back_off: { base_interval: 0.01s }
            retry_host_predicate: *another_replica
            host_selection_retry_max_attempts: 3
      # A replica that is told to stop fails this check, and serves on for
      # `listen.drain` (5 s) while Envoy takes it out.
      health_checks:
        - grpc_health_check: { authority: reana-authz }
          timeout: 1s
          interval: 1s
          no_traffic_interval: 1s
          unhealthy_threshold: 2
          healthy_threshold: 1
      common_lb_config: &by_health
        # By default, a change of health takes up to a second more to count.
        update_merge_window: 0s
        # Ask unhealthy replicas only when there is no other. They may still know
        # the user, and otherwise they say what is wrong.
        healthy_panic_threshold: { value: 1 }
      circuit_breakers:
        thresholds:
          # The default of 3 retries at a time is too few when a replica dies.
          - max_retries: 1024
            # So is that of 1024 checks, when many wait for one slow issuer.
            max_requests: 20000
            max_pending_requests: 20000

    - name: authz_api
      type: STRICT_DNS
      dns_lookup_family: V4_PREFERRED
      connect_timeout: 2s
      load_assignment:
        cluster_name: authz_api
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: reana-authz, port_value: 9002 }
                  # `listen.admin`.
                  health_check_config: { port_value: 9003 }
      # Keeps requests from a replica that is starting or stopping. If no replica
      # passes, as when that port cannot be reached, all are asked.
      health_checks:
        - http_health_check: { path: /readyz, host: reana-authz }
          timeout: 1s
          interval: 1s
          no_traffic_interval: 1s
          unhealthy_threshold: 2
          healthy_threshold: 1
      common_lb_config: *by_health
      circuit_breakers:
        thresholds: [{ max_retries: 1024 }]

    - name: reana_server
      type: STRICT_DNS
      dns_lookup_family: V4_PREFERRED
      connect_timeout: 5s
      load_assignment:
        cluster_name: reana_server
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: reana-server, port_value: 80 }

    - name: reana_ui
      type: STRICT_DNS
      dns_lookup_family: V4_PREFERRED
      connect_timeout: 5s
      load_assignment:
        cluster_name: reana_ui
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: reana-ui, port_value: 80 }
