//! What becomes of each option in a URL. They are those of libpq, the MySQL and MariaDB clients and
//! connectors, JDBC, Prisma, SQLAlchemy's drivers, Node, Go and .NET, and of hosted services.

use sea_orm::DbBackend;

use super::Setting::*;
use super::Treatment::{self, *};

const SQLITE: &[DbBackend] = &[DbBackend::Sqlite];
const POSTGRES: &[DbBackend] = &[DbBackend::Postgres];
const MYSQL: &[DbBackend] = &[DbBackend::MySql];
const SERVERS: &[DbBackend] = &[DbBackend::Postgres, DbBackend::MySql];
pub(super) const ALL: &[DbBackend] = &[DbBackend::Sqlite, DbBackend::Postgres, DbBackend::MySql];

pub(super) const ON: &str = "true on yes 1";
pub(super) const OFF: &str = "false off no 0";

const PEM: &str = "give PEM files as `sslrootcert`, `sslcert` and `sslkey`, with the key unencrypted";
const FILES: &str = "sixfold reads no option files; put their contents in the URL";
const LOGIN: &str = "the driver logs in by password or certificate, in the way that the server chooses";
const ROUTE: &str = "sixfold connects straight to the hosts in the URL, by TCP or a Unix socket";
const SESSION: &str = "a store sets up its own sessions";
const SAFETY: &str = "a store opens the file in WAL mode, with full syncing, locking and foreign keys";

/// The first row that has the database and the name counts. Case and punctuation in a name do not.
#[rustfmt::skip]
pub(super) const OPTIONS: &[(&[DbBackend], &str, Treatment)] = &[
    // Who connects.
    (SERVERS, "user username uid user_id", Honoured(User)),
    (SERVERS, "password passwd pwd password1", Honoured(Password)),
    (SERVERS, "password2 password3 require_auth auth_plugin authenticationPluginClassName authenticationPlugins \
               disabledAuthenticationPlugins restrictedAuth credentialType oauth_issuer oauth_client_id \
               oauth_client_secret oauth_scope scram_client_key scram_server_key wrapperPlugins auth_plugin_map \
               authPlugins authSwitchHandler passwordSha1 authenticationFidoCallbackHandler \
               authenticationWebAuthnCallbackHandler webauthn_callback register-factor ociConfigFile \
               ociConfigProfile authentication-oci-client-config-profile openid_token_file idTokenFile \
               authentication-openid-connect-client-id-token-file ldapServerHostname", Refused(LOGIN)),
    (SERVERS, "service servicefile passfile defaults-file defaults-extra-file read_default_file \
               read_default_group option_files login-path useConfigs propertiesTransform option_groups \
               defaults-group-suffix", Refused(FILES)),
    (SERVERS, "krbsrvname kerberosServerName gsslib gssdelegation jaasApplicationName jaasLogin useSpnego \
               sspiServiceClass default-auth defaultAuthenticationPlugin allowNativePasswords allowOldPasswords \
               insecureAuth secure-auth allowCleartextPasswords enable-cleartext-plugin \
               passwordCharacterEncoding disconnectOnExpiredPasswords krb_service_principal servicePrincipalName \
               kerberos_auth_mode gssUseDefaultCreds connect-expired-password plugin-dir \
               plugin-authentication-webauthn-device plugin-authentication-webauthn-client-preserve-privacy \
               usePipelineAuth", Harmless),
    // A login that needs the server's RSA key goes through TLS instead.
    (MYSQL, "allowPublicKeyRetrieval get-server-public-key", Harmless),
    (MYSQL, "server-public-key-path serverRSAPublicKeyFile serverPubKey server_public_key", Refused("use TLS with `ssl-ca`")),
    (SERVERS, "readOnly", HarmlessAs(OFF, "connect as a role that can only read")),
    (POSTGRES, "default_transaction_read_only", HarmlessAs(OFF, "write it as `options=-c default_transaction_read_only=on`")),
    (POSTGRES, "role", Refused("write it as `options=-c role=name`")),
    (POSTGRES, "server_settings startup_params", Refused("write each as `options=-c name=value`")),
    (MYSQL, "init-command initSql sessionVariables", Refused(SESSION)),
    (MYSQL, "connectionLifecycleInterceptors queryInterceptors statementInterceptors", Refused("sixfold runs no Java classes")),

    // Where to.
    (SERVERS, "host hostname PGHOST", Honoured(Host)),
    (SERVERS, "port PGPORT", Honoured(Port)),
    (SERVERS, "dbname database db PGDBNAME", Honoured(Database)),
    (SERVERS, "socket unix_socket socketPath localSocket", Honoured(Socket)),
    (SERVERS, "dsn uri address", Refused("write the hosts and the database in the URL itself")),
    (POSTGRES, "hostaddr", Honoured(HostAddress)),
    (POSTGRES, "schema", Honoured(Schema)),
    (POSTGRES, "search_path currentSchema", Honoured(SearchPath)),
    (POSTGRES, "options", Honoured(StartupOptions)),
    (POSTGRES, "application_name", Honoured(ApplicationName)),
    (POSTGRES, "target_session_attrs targetServerType", Honoured(SessionTarget)),
    (POSTGRES, "pgbouncer", Honoured(Pooler)),
    (POSTGRES, "pool_mode", Honoured(PoolMode)),
    (POSTGRES, "replication", HarmlessAs(OFF, "a store makes no replication connections")),
    (POSTGRES, "requirepeer", Refused("the driver cannot check who owns a socket")),
    (MYSQL, "schema currentSchema", HarmlessAs("public", "name the database in the URL's path")),
    (MYSQL, "protocol", HarmlessAs("tcp", "name a Unix socket with `socket`")),
    (MYSQL, "dnsSrv force_ipv6", HarmlessAs(OFF, ROUTE)),
    (SERVERS, "socketFactory socketFactoryArg cloudSqlInstance socksProxyHost socksProxyPort pipe named_pipe \
               namedPipePath shared-memory-base-name bind-address localSocketAddress dns-srv-name unix_sock sock \
               stream path sharedMemory socksProxyRemoteDns source_address localAddress network-namespace", Refused(ROUTE)),
    // A store keeps to one of the URL's hosts for as long as that serves.
    (SERVERS, "load_balance_hosts hostRecheckSeconds failOverReadOnly loadBalanceHostRemovalGracePeriod \
               queriesBeforeRetrySource secondsBeforeRetrySource queriesBeforeRetryMaster \
               secondsBeforeRetryMaster retriesAllDown failoverLoopRetries failOnReadOnly assureReadOnly \
               galeraAllowedState serverAffinityOrder priority allowSourceDownConnections \
               allowReplicaDownConnections allowMasterDownConnections allowSlaveDownConnections \
               allowMasterDownConnection readFromSourceWhenNoReplicas readFromMasterWhenNoSlaves \
               replicationConnectionGroup ha.enableJMX ha.loadBalanceStrategy \
               loadBalanceAutoCommitStatementRegex loadBalanceAutoCommitStatementThreshold \
               loadBalanceBlocklistTimeout loadBalanceBlacklistTimeout loadBalanceConnectionGroup \
               loadBalanceExceptionChecker loadBalancePingTimeout loadBalanceSQLExceptionSubclassFailover \
               loadBalanceSQLStateFailover loadBalanceValidateConnectionOnSwapServer permitRedirect", Harmless),
    (MYSQL, "type", HarmlessAs("source master primary", "of several hosts, a store takes one that takes writes")),

    // How safely.
    (SERVERS, "sslmode", Honoured(TlsMode)),
    (SERVERS, "ssl useSSL", Honoured(TlsSwitch)),
    (SERVERS, "tls", Honoured(GoTls)),
    (SERVERS, "requiressl", Honoured(TlsRequired)),
    (SERVERS, "verifyServerCertificate ssl_verify_cert", Honoured(TlsVerifyCa)),
    (SERVERS, "ssl-verify-server-cert ssl_verify_identity ssl_check_hostname ssl[rejectUnauthorized]", Honoured(TlsVerifyName)),
    (SERVERS, "trustServerCertificate", Honoured(TlsTrustAny)),
    (SERVERS, "sslaccept", Honoured(TlsAccept)),
    (SERVERS, "sslrootcert ssl-ca serverSslCert", Honoured(Authority)),
    (SERVERS, "sslcert", Honoured(Certificate)),
    (SERVERS, "sslkey", Honoured(Key)),
    (SERVERS, "ssl_min_protocol_version tls-version tlsVersions enabledTLSProtocols enabledSslProtocolSuites", Honoured(TlsVersions)),
    (POSTGRES, "channel_binding", Honoured(ChannelBinding)),
    (POSTGRES, "sslfactory", Honoured(TlsFactory)),
    (POSTGRES, "sslnegotiation", Honoured(TlsNegotiation)),
    (POSTGRES, "direct_tls", Honoured(TlsRequired)),
    (MYSQL, "tls-sni-servername", Honoured(ServerName)),
    (SERVERS, "sslcompression sslsni ssl_max_protocol_version sslResponseTimeout gssResponseTimeout \
               uselibpqcompat ssl-session-data ssl-session-data-continue-on-failed-reuse sslkeylogfile \
               fallbackToSystemKeyStore", Harmless),
    (SERVERS, "ssl_disabled skip-ssl allowFallbackToPlaintext disableSslHostnameVerification", HarmlessAs(OFF, "say it with `sslmode`")),
    (MYSQL, "fallbackToSystemTrustStore", HarmlessAs(ON, "the driver always trusts the public authorities")),
    (POSTGRES, "gssencmode", HarmlessAs("disable allow prefer", "the driver has no GSSAPI encryption; use TLS")),
    (POSTGRES, "sslcertmode", HarmlessAs("allow", "the driver sends a certificate whenever it has one and is asked")),
    (SERVERS, "sslcrl sslcrldir ssl-crlpath", Refused("the driver checks no revocation lists")),
    (SERVERS, "ssl-cipher tls-ciphersuites enabledSSLCipherSuites ssl-fips-mode", Refused("the driver's ciphers cannot be chosen")),
    (SERVERS, "sslpassword sslpasswordcallback sslidentity ssl-capath sslfactoryarg sslhostnameverifier keyStore \
               keyStorePassword trustStore trustStorePassword trustCertificateKeyStoreUrl \
               trustCertificateKeyStorePassword clientCertificateKeyStoreUrl clientCertificateKeyStorePassword \
               ssl_key_password ssl_context keyPassword keyStoreType trustStoreType trustCertificateKeyStoreType \
               clientCertificateKeyStoreType tlsSocketType", Refused(PEM)),

    // SQLite.
    (SQLITE, "mode", Honoured(FileMode)),
    (SQLITE, "cache check_same_thread detect_types version pooling busy_timeout default_timeout", Harmless),
    (SQLITE, "foreign_keys fk", HarmlessAs(ON, SAFETY)),
    (SQLITE, "journal_mode", HarmlessAs("wal", SAFETY)),
    (SQLITE, "immutable nolock", HarmlessAs(OFF, SAFETY)),
    (SQLITE, "password key cipher", Refused("this SQLite does not encrypt")),

    // Pools and time limits, which are `Config`'s to set.
    (ALL, "connection_limit pool_timeout socket_timeout timeout pool pool_size max_connections", Harmless),
    (SERVERS, "connect_timeout loginTimeout cancelSignalTimeout read_timeout write_timeout command_timeout \
               max_idle_connection_lifetime max_connection_lifetime pool_max_conns pool_min_conns maxPoolSize \
               minPoolSize keepalives keepalives_idle keepalives_interval keepalives_count tcp_user_timeout \
               tcpKeepAlive tcpNoDelay autoReconnect reconnect maxReconnects connection_timeout \
               statement_timeout query_timeout lock_timeout idle_in_transaction_session_timeout idleTimeout \
               maxIdle maxIdleTime queueLimit waitForConnections resetOnRelease useResetConnection \
               rollbackOnPooledClose poolName poolValidMinDelay registerJmxPool validConnectionTimeout \
               initialTimeout autoReconnectForPools reconnectAtTxEnd enableQueryTimeouts \
               queryTimeoutKillsConnection netTimeoutForStreamingResults selfDestructOnPingMaxOperations \
               selfDestructOnPingSecondsLifetime interactiveClient enableKeepAlive keepAliveInitialDelay \
               tcpKeepIdle tcpKeepCount tcpKeepInterval tcpAbortiveClose tcpRcvBuf tcpSndBuf tcpTrafficClass \
               receiveBufferSize sendBufferSize net-buffer-length ensureSocketState gracefulEnd defer_connect", Harmless),
    // Text is always UTF-8, and times are always UTC.
    (SERVERS, "charset collation encoding client_encoding characterEncoding characterSetResults \
               connectionCollation default-character-set useUnicode timezone serverTimezone connectionTimeZone \
               loc parseTime useLegacyDatetimeCode zeroDateTimeBehavior charsetNumber character-sets-dir \
               allowEncodingChanges clobCharacterEncoding customCharsetMapping detectCustomCollations \
               cacheDefaultTimeZone forceConnectionTimeZoneToSession preserveInstants noDatetimeStringSync \
               sendFractionalSeconds sendFractionalSecondsForTime useFractionalSeconds \
               useJDBCCompliantTimezoneShift useTimezone", Harmless),
    // A store chooses its own transactions and modes, so that calls answer alike everywhere.
    (SERVERS, "autocommit isolation_level transactionIsolation sql_mode noBackslashEscapes safe-updates \
               select-limit max-join-size maxRows autosave cleanupSavepoints readOnlyMode \
               readOnlyPropagatesToServer transactionReplay transactionReplaySize useAffectedRows \
               clientFoundRows jdbcCompliantTruncation", Harmless),
    // How another driver goes about its work, and labels.
    (SERVERS, "statement_cache_size statement-cache-capacity prepared_statement_cache_size prepareThreshold \
               preparedStatementCacheQueries cachePrepStmts prepStmtCacheSize prepStmtCacheSqlLimit \
               useServerPrepStmts preferQueryMode reWriteBatchedInserts rewriteBatchedStatements \
               allowMultiQueries multiStatements multipleStatements interpolateParams defaultRowFetchSize \
               stringtype binaryTransfer assumeMinServerVersion serverVersion min_protocol_version \
               max_protocol_version protocolVersion compress useCompression local_infile allowLoadLocalInfile \
               max_allowed_packet prefer_socket createDatabaseIfNotExist nullDatabaseMeansCurrent databaseTerm \
               useInformationSchema cacheServerConfiguration databaseMetadataCacheFields \
               databaseMetadataCacheFieldsMiB allowUserVariables permitMysqlScheme async_fallback \
               fallback_application_name program_name connectionAttributes loggerLevel supa conn_attrs \
               connectAttributes workaround client_flag client_flags flags compression-algorithms \
               zstd-compression-level allowLocalInfile allow_local_infile_in_path allowLoadLocalInfileInPath \
               allowUrlInLocalInfile load-data-local-dir", Harmless),
    // The rest of PostgreSQL's JDBC driver's, asyncpg's and pg8000's.
    (POSTGRES, "adaptiveFetch adaptiveFetchMaximum adaptiveFetchMinimum binaryTransferDisable \
                binaryTransferEnable disableColumnSanitiser escapeSyntaxCallMode groupStartupParameters \
                hideUnprivilegedObjects loggerFile logServerErrorDetail logUnclosedConnections maxResultBuffer \
                preparedStatementCacheSizeMiB quoteReturningIdentifiers unknownLength xmlFactoryFactory \
                max_cached_statement_lifetime max_cacheable_statement_size connection_class record_class", Harmless),
    // The rest of MySQL's and MariaDB's JDBC drivers'.
    (MYSQL, "allowNanAndInf alwaysSendSetIsolation autoClosePStmtStreams autoDeserialize \
             autoGenerateTestcaseScript autoSlowLog blankTableNameMeta blobsAreStrings blobSendChunkSize \
             cacheCallableStmts cacheResultSetMetadata callableStmtCacheSize clientInfoProvider \
             clobberStreamingResults compensateOnDuplicateKeyUpdateCounts continueBatchOnError defaultFetchSize \
             disablePipeline dontCheckOnDuplicateKeyUpdateInSQL dontTrackOpenResources dumpQueriesOnException \
             elideSetAutoCommits emptyStringsConvertToZero emulateLocators emulateUnsupportedPstmts \
             enableEscapeProcessing enablePacketDebug exceptionInterceptors explainSlowQueries \
             functionsNeverReturnBlobs gatherPerfMetrics generateSimpleParameterMetadata geometryDefaultType \
             getProceduresReturnsFunctions holdResultsOpenOverStatementClose ignoreNonTxTables \
             includeInnodbStatusInDeadlockExceptions includeThreadDumpInDeadlockExceptions \
             includeThreadNamesAsStatementComment largeRowSizeThreshold locatorFetchBufferSize log logger \
             logSlowQueries logXaCommands maintainTimeStats maximizeMysqlCompatibility maxQuerySizeToLog \
             metadataCacheSize noAccessToProcedureBodies nullCatalogMeansCurrent \
             overrideSupportsIntegrityEnhancementFacility packetDebugBufferSize padCharsWithSpace paranoid \
             parseInfoCacheFactory pedantic pinGlobalTxToPhysicalConnection populateInsertRowWithDefaultValues \
             processEscapeCodesForPrepStmts profilerEventHandler profileSQL reportMetricsIntervalMillis \
             resourceId resultSetSizeThreshold scrollTolerantForwardOnly serverConfigCacheFactory \
             slowQueryThresholdMillis slowQueryThresholdNanos staticGlobal strictUpdates tinyInt1isBit \
             traceProtocol trackSchema trackSessionState transformedBitIsBoolean treatUtilDateAsTimestamp \
             ultraDevHack useBatchMultiSend useBatchMultiSendNumber useBulkStmts useColumnNamesInFindColumn \
             useCursorFetch useHostsInPrivileges useLocalSessionState useLocalTransactionState useMysqlMetadata \
             useNanosForElapsedTime useOldAliasMetadataBehavior useOnlyServerErrorMessages useReadAheadInput \
             useStreamLengthsInPrepStmts useUnbufferedInput useUsageAdvisor uuidAsString yearIsDateType", Harmless),
    // The rest of Python's and Node's MySQL drivers'.
    (MYSQL, "binary_prefix buffered consume_results conv converter_class converter_str_fallback cursorclass echo \
             get_warnings raise_on_warnings raw use_pure bigNumberStrings dateStrings debug decimalNumbers \
             disableEval jsonStrings maxPreparedStatements namedPlaceholders nestTables pipelining rowsAsArray \
             stringifyObjects supportBigNumbers trace typeCast", Harmless),
];
