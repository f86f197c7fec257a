// SPDX-License-Identifier: GPL-2.0
/*
 * mockpeer plays a PUMA borrower or lender, honest or not, to test the module
 * of the guest that it runs in.  It takes only loopback addresses.
 *
 * It prints a line for each event: "listening", "served PAGES", "cheated",
 * "begun", "held CONNECTIONS", and "dropped" when the module hangs up.  It fails
 * if the module breaks the protocol, or puts up with what it should not.
 *
 *   socket.c, protocol.c      connections, and the protocol over them
 *   borrower.c, lender.c      acts that keep to the protocol
 *   handshakes.c, messages.c  acts that break it
 */
#include "mockpeer.h"

#include <arpa/inet.h>
#include <getopt.h>

#define MODULE_KEY	"/sys/kernel/config/puma/key"

typedef void act_fn(void);

static const struct act {
	const char *name;
	act_fn *as_borrower, *as_lender;
} acts[] = {
	{ "honest", borrow_once, lend },
	{ "steady", borrow },
	{ "flip-bit", NULL, flip_bit },
	{ "swap-pages", NULL, swap_pages },
	{ "old-page", NULL, old_page },
	{ "wrong-key", wrong_key, wrong_key },
	{ "wrong-version", wrong_version, wrong_version },
	{ "replayed-handshake", replayed_handshake, replayed_handshake },
	{ "reflected-proof", reflected_proof, reflected_proof },
	{ "slow-handshake", slow_handshake, slow_handshake },
	{ "crowd", crowd },
	{ "wrong-tag", wrong_tag, wrong_tag },
	{ "replayed-message", replayed_message, replayed_message },
	{ "malformed", malformed, malformed },
	{ "oversized", oversized, oversized },
	{ "unsolicited", unsolicited, unsolicited },
	{ "slow-message", slow_message, slow_message },
	{ "endless-pings", endless_pings },
	{ "endless-gets", endless_gets },
	{ "endless-drops", endless_drops },
	{ "endless-losses", NULL, endless_losses },
	{}
};

struct options options = { .version = 2, .rounds = 1, .slots = 256 };

uint32_t random_between(uint32_t least, uint32_t most)
{
	return least + (uint32_t)mrand48() % (most - least + 1ULL);
}

void random_bytes(void *bytes, size_t size)
{
	for (uint8_t *byte = bytes; size--; byte++)
		*byte = mrand48() >> 24;
}

static _Noreturn void bad_arguments(void)
{
	fputs("usage: mockpeer [--seed N] [--rounds N] [--protocol 1|2] [--slots N] [--dump FILE]\n"
	      "                borrower|lender 127.X.Y.Z:PORT ACT\n"
	      "A lender offers --slots, and copies each page that it gets to --dump.\n", stderr);
	for (const struct act *act = acts; act->name; act++)
		fprintf(stderr, "  %-20s%-10s%s\n", act->name, act->as_borrower ? "borrower" : "",
			act->as_lender ? "lender" : "");
	exit(2);
}

static unsigned int in_range(const char *text, unsigned int least, unsigned int most)
{
	char *end;
	unsigned long value = strtoul(text, &end, 10);

	if (end == text || *end || value < least || value > most)
		errx(2, "'%s' is not a number from %u to %u", text, least, most);
	return value;
}

static void parse_options(int argc, char **argv)
{
	static const struct option names[] = {
		{ "seed", required_argument, NULL, 's' },
		{ "rounds", required_argument, NULL, 'r' },
		{ "protocol", required_argument, NULL, 'p' },
		{ "slots", required_argument, NULL, 'n' },
		{ "dump", required_argument, NULL, 'd' },
		{}
	};
	int option;

	srand48(0);
	while ((option = getopt_long(argc, argv, "", names, NULL)) != -1) {
		switch (option) {
		case 's':
			srand48(in_range(optarg, 0, UINT32_MAX));
			break;
		case 'r':
			options.rounds = in_range(optarg, 1, UINT32_MAX);
			break;
		case 'p':
			options.version = in_range(optarg, 1, 2);
			break;
		case 'n':
			options.slots = in_range(optarg, 1, 1 << 16);
			break;
		case 'd':
			options.dump = fopen(optarg, "w");
			if (!options.dump)
				err(1, "%s", optarg);
			break;
		default:
			bad_arguments();
		}
	}
}

static void parse_address(char *text)
{
	struct sockaddr_in *address = &options.address;
	const char *host = strsep(&text, ":");

	if (!text || inet_pton(AF_INET, host, &address->sin_addr) != 1 ||
	    ntohl(address->sin_addr.s_addr) >> 24 != IN_LOOPBACKNET)
		bad_arguments();
	address->sin_family = AF_INET;
	address->sin_port = htons(in_range(text, 1, UINT16_MAX));
}

static act_fn *find_act(const char *role, const char *name)
{
	options.lender = !strcmp(role, "lender");
	if (!options.lender && strcmp(role, "borrower"))
		return NULL;
	for (const struct act *act = acts; act->name; act++)
		if (!strcmp(act->name, name))
			return options.lender ? act->as_lender : act->as_borrower;
	return NULL;
}

static void read_key(void)
{
	FILE *file = fopen(MODULE_KEY, "r");

	if (!file)
		err(1, "the module must be loaded here: " MODULE_KEY);
	for (int i = 0; i < KEY_SIZE && options.version > 1; i++)
		if (fscanf(file, "%2hhx", &options.key[i]) != 1)
			errx(1, "the module has no key");
	fclose(file);
}

int main(int argc, char **argv)
{
	act_fn *act;

	parse_options(argc, argv);
	act = argc - optind == 3 ? find_act(argv[optind], argv[optind + 2]) : NULL;
	if (!act)
		bad_arguments();
	parse_address(argv[optind + 1]);
	read_key();

	setlinebuf(stdout);
	if (options.lender)
		listen_for_borrowers();
	for (unsigned int round = 0; round < options.rounds; round++)
		act();
	return 0;
}
