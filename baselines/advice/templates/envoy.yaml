# From admission-envs. To use it in a configuration of your own, copy circuit_breakers to an HTTP/1.1 cluster.
{% macro address(text) %}{socket_address: {address: "{{ text.rpartition(":")[0].strip("[]") }}", port_value: {{ text.rpartition(":")[2] }}}}{% endmacro %}
static_resources:
  listeners:
    - address: {{ address(listen) }}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: admission
                route_config:
                  virtual_hosts:
                    - name: service
                      domains: ["*"]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: service, timeout: 600s}
                http_filters:
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: service
      type: STRICT_DNS
      connect_timeout: 5s
      circuit_breakers:
        thresholds:
{% if workers and limit > workers %}
          # Each connection serves one request, and the others are pending.
          - max_connections: {{ workers }}
            max_pending_requests: {{ limit - workers }}
{% else %}
          # max_requests refuses at once. Requests are pending only while their connections open.
          - max_connections: {{ limit }}
            max_pending_requests: {{ limit }}
{% endif %}
            max_requests: {{ limit }}
      load_assignment:
        cluster_name: service
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address: {{ address(upstream) }}
