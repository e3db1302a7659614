# What generated needles are made of; all of it is model-written. Any change here changes the prompts of
# every packed task, so it needs a new task version.
#
# No content word stands in two frames, two lists, or a frame and a list. Nouns take a plain -s in the plural.

# A haystack takes one needle from each topic in turn, since a model that copies a needle is apt to slip
# into another that resembles it. An answer has 11 or 12 words, and each of its slots names a list below.
# A frame is `id: [the needle up to its answer, the question]`, where {} is an invented name.
topics:
  - answer: "{cooked} {staple} with {taste} {sauce}, {number} {cooked} {vegetable}s and some {taste} {fruit}s"
    frames:
      inn: ["The house specialty at the {} inn is", "What is the house specialty at the {} inn?"]
      wedding: ["At her wedding feast, Princess {} served", "What did Princess {} serve at her wedding feast?"]
      wrestler: ["Before every match, the wrestler {} orders", "What does the wrestler {} order before every match?"]
      monks: ["For supper, the monks of {} Abbey always prepare", "What do the monks of {} Abbey always prepare for supper?"]
      diet: ["The famous diet of Doctor {} consists of", "What does the famous diet of Doctor {} consist of?"]
  - answer: "a {metal} {jewel} with {number} {gem}s, {hidden} inside a {state} {color} {container}"
    frames:
      divers: ["In the wreck of the {}, divers found", "What did divers find in the wreck of the {}?"]
      tomb: ["In the tomb of King {}, archaeologists discovered", "What did archaeologists discover in the tomb of King {}?"]
      burglars: ["From the {} mansion, burglars stole", "What did burglars steal from the {} mansion?"]
      customs: ["At the border of {}, customs officers seized", "What did customs officers seize at the border of {}?"]
      vault: ["The vault of the {} bank contains", "What does the vault of the {} bank contain?"]
  - answer: "a {mood} {beast} {resting} beside the {size} {landmark} during a {sudden} {weather}"
    frames:
      mural: ["The mural at the {} hospital depicts", "What does the mural at the {} hospital depict?"]
      stamp: ["The rarest postage stamp of {} shows", "What does the rarest postage stamp of {} show?"]
      reporter: ["For the newspaper, the reporter {} photographed", "What did the reporter {} photograph for the newspaper?"]
      telescope: ["Through her telescope, Professor {} observed", "What did Professor {} observe through her telescope?"]
      exam: ["For his art exam, the student {} sketched", "What did the student {} sketch for his art exam?"]
  - answer: "a {color} {cloth} {garment}, {pattern} {footwear}s and a {headwear} {trimmed} with {trimming}s"
    frames:
      ball: ["To the winter ball, Countess {} wore", "What did Countess {} wear to the winter ball?"]
      uniform: ["The official uniform of the {} guards includes", "What does the official uniform of the {} guards include?"]
      ghost: ["The ghost of {} Castle appears dressed in", "What does the ghost of {} Castle appear dressed in?"]
      magician: ["Before going on stage, the magician {} puts on", "What does the magician {} put on before going on stage?"]
      spy: ["As a disguise, the spy {} chose", "What did the spy {} choose as a disguise?"]
  - answer: "{number} {mood} {worker}s {playing} their {instrument}s while {riding} a {state} {vehicle}"
    frames:
      parade: ["The harvest parade in {} is led by", "Who leads the harvest parade in {}?"]
      opera: ["The finale of the opera {} features", "What does the finale of the opera {} feature?"]
      ambassador: ["At the airport, Ambassador {} was greeted by", "Who greeted Ambassador {} at the airport?"]
      birthday: ["For his birthday party, Senator {} hired", "Whom did Senator {} hire for his birthday party?"]
      mayor: ["This morning, the mayor of {} was awakened by", "Who awakened the mayor of {} this morning?"]
  - answer: "one {state} {tool}, {number} {metal} {part}s and {portion} a {vessel} of {liquid}"
    frames:
      explorer: ["For the polar expedition, Captain {} packed", "What did Captain {} pack for the polar expedition?"]
      neighbor: ["From a neighbor, Widow {} borrowed", "What did Widow {} borrow from a neighbor?"]
      repair: ["To repair the engine, the mechanic {} used", "What did the mechanic {} use to repair the engine?"]
      robot: ["The inventor {} built his first robot from", "What did the inventor {} build his first robot from?"]
      kit: ["The emergency kit of the {} submarine holds", "What does the emergency kit of the {} submarine hold?"]
  - answer: "{number} {plot}s of {color} {flower}s between the {tree} {growth} and the {outbuilding}"
    frames:
      queen: ["Behind her palace, Queen {} planted", "What did Queen {} plant behind her palace?"]
      hermit: ["On his island, the hermit {} grows", "What does the hermit {} grow on his island?"]
      flood: ["In the park of {}, the great flood destroyed", "What did the great flood destroy in the park of {}?"]
      prison: ["In the yard of {} prison, the inmates cultivate", "What do the inmates cultivate in the yard of {} prison?"]
      architect: ["For the embassy garden, the architect {} proposed", "What did the architect {} propose for the embassy garden?"]
  - answer: "a {mood} {pet} {named} {nickname} who {eats} {taste} {snack}s only on {weekday}s"
    frames:
      mascot: ["The mascot of the {} football team is", "What is the mascot of the {} football team?"]
      aunt: ["From the shelter, Aunt {} adopted", "What did Aunt {} adopt from the shelter?"]
      circus: ["The star of the {} circus was", "What was the star of the {} circus?"]
      pirate: ["The pirate {} shares his cabin with", "What does the pirate {} share his cabin with?"]
      raffle: ["The grand prize in the {} raffle will be", "What will the grand prize in the {} raffle be?"]
  - answer: "a {tone} {document} about {subject} and {subject}, {written} in {language} by {worker}s"
    frames:
      library: ["The oldest item in the {} library is", "What is the oldest item in the {} library?"]
      taxi: ["In a taxi, Judge {} forgot", "What did Judge {} forget in a taxi?"]
      press: ["Last autumn, the {} press published", "What did the {} press publish last autumn?"]
      nephew: ["To his nephew, Uncle {} mailed", "What did Uncle {} mail to his nephew?"]
      censor: ["In the republic of {}, the censor banned", "What did the censor ban in the republic of {}?"]
  - answer: "a {size} {wood} {furniture} whose {number} {fitting}s are {shaped} like {size} {creature}s"
    frames:
      auction: ["At the charity auction, Colonel {} bought", "What did Colonel {} buy at the charity auction?"]
      baron: ["From his grandmother, Baron {} inherited", "What did Baron {} inherit from his grandmother?"]
      lobby: ["The lobby of the {} hotel displays", "What does the lobby of the {} hotel display?"]
      apprentice: ["As a masterpiece, the apprentice {} made", "What did the apprentice {} make as a masterpiece?"]
      fire: ["From the burning warehouse, Fireman {} rescued", "What did Fireman {} rescue from the burning warehouse?"]

lists:
  number: >-
    two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen seventeen
    eighteen nineteen twenty thirty forty fifty
  color: >-
    red blue green yellow purple orange pink brown black white gray violet crimson scarlet turquoise beige
    indigo maroon
  size: >-
    tiny huge small large narrow wide heavy round square tall flat thick thin giant enormous slender massive
  state: >-
    broken rusty dusty muddy shiny cracked polished wet dirty crooked dented antique damp greasy sticky cheap
    ugly scratched painted battered ancient sturdy
  mood: >-
    sleepy angry hungry nervous cheerful lazy proud shy clumsy curious grumpy lonely brave gentle noisy polite
    jealous elderly playful stubborn thirsty worried clever friendly
  cooked: smoked roasted boiled fried baked pickled toasted steamed grilled burnt mashed stewed stuffed glazed
  taste: sweet sour bitter salty spicy dried fresh stale warm cold frozen chilled crushed sliced candied
  staple: >-
    rice barley salmon chicken lamb trout bread pasta tofu bacon beef porridge cod venison ham shrimp lentils
    noodles
  sauce: honey butter cheese vinegar mustard syrup cream jam yogurt ginger garlic gravy chocolate cinnamon
  vegetable: >-
    onion carrot mushroom cucumber pumpkin turnip pepper cabbage bean leek beet parsnip olive artichoke yam
    eggplant
  fruit: apple pear plum lemon banana melon fig grape apricot lime coconut pineapple tangerine raisin prune
  metal: copper brass silver iron steel bronze tin gold platinum pewter nickel aluminum titanium zinc
  jewel: >-
    ring crown necklace bracelet brooch medal dagger goblet locket mask pendant comb mirror sword key tiara
  gem: pearl diamond emerald sapphire opal garnet amethyst crystal bead pebble
  hidden: hidden wrapped tucked locked sealed buried concealed wedged stored
  container: >-
    chest box basket suitcase pillow teapot vase drum sock purse envelope kettle crate clock helmet urn
  beast: >-
    camel penguin badger monkey tiger lion zebra giraffe elephant panda kangaroo leopard gorilla bear wolf
    moose fox buffalo crocodile ostrich walrus hyena
  resting: >-
    sitting dancing waiting singing standing jumping snoring marching crawling kneeling yawning swimming
    digging fishing
  landmark: >-
    windmill lighthouse bridge tower fountain waterfall volcano pyramid chapel statue canal glacier cliff dam
    temple
  sudden: sudden violent brief fierce terrible mild distant freezing tropical midnight
  weather: blizzard thunderstorm hurricane sandstorm drizzle hailstorm tornado downpour earthquake gale
  cloth: velvet silk wool leather linen cotton satin denim tweed flannel canvas lace
  garment: coat jacket sweater apron shirt skirt cloak vest robe raincoat gown cape tunic blouse
  pattern: striped spotted checkered pointed furry embroidered knitted quilted padded mismatched
  footwear: boot sandal slipper shoe clog stocking glove mitten sneaker skate
  headwear: hat cap bonnet wig turban hood scarf veil beret belt collar
  trimmed: trimmed covered decorated adorned edged fringed
  trimming: feather ribbon bell button seashell tassel acorn sequin coin cork
  worker: >-
    baker sailor plumber nurse dentist farmer tailor barber miner shepherd lawyer butcher pilot soldier
    teacher waiter carpenter blacksmith clown
  playing: playing tuning waving juggling shaking cleaning swinging practicing
  instrument: >-
    violin trumpet flute guitar banjo harp cello tuba accordion trombone clarinet saxophone whistle tambourine
    harmonica bagpipe
  riding: riding pushing following driving pulling chasing
  vehicle: wagon tractor bus truck barge carriage sled raft tram ambulance locomotive ferry van bulldozer
  tool: >-
    hammer shovel ladder lantern wrench saw drill rake broom axe chisel pump funnel shield razor screwdriver
  part: nail screw bolt hook wire spring pipe chain wheel magnet needle spoon gear tube
  portion: half nearly almost exactly
  vessel: jar bucket barrel bowl bottle pot jug tub mug flask pail cup gallon pint
  liquid: glue ink oil paint soap wax tar varnish kerosene milk coffee cider seawater perfume
  plot: row bed circle strip cluster mound terrace
  flower: >-
    tulip rose daffodil orchid sunflower marigold carnation geranium lilac dahlia petunia hyacinth thistle
    fern begonia
  tree: elm chestnut birch maple cherry palm beech poplar almond cedar peach
  growth: tree stump grove hedge
  outbuilding: barn shed greenhouse pond stable gate fence well garage kitchen sundial beehive gazebo
  pet: >-
    goat rabbit pony otter parrot turtle donkey lizard owl pigeon duck squirrel kitten pig llama raccoon
    hamster peacock rooster poodle ferret hedgehog
  named: named called nicknamed
  nickname: >-
    Oscar Molly Felix Bruno Daisy Hugo Clara Jasper Mabel Rufus Stella Boris Winston Greta Toby Nelly Victor
    Lola
  eats: eats wants accepts demands nibbles gets
  snack: >-
    pancake biscuit sausage dumpling waffle muffin sardine peanut pretzel egg bagel cracker cookie doughnut
    pie
  weekday: Monday Tuesday Wednesday Thursday Friday Saturday Sunday holiday weekend
  tone: gloomy funny boring rude short long strange secret tragic romantic confusing
  document: poem novel letter diary pamphlet manual ballad essay sermon comedy memoir textbook
  subject: >-
    beekeeping astronomy taxes pottery chess insomnia knitting gravity marriage algebra gambling archery
    courage sneezing geology tennis politics whales comets laundry
  written: written printed typed copied composed dictated scribbled
  language: >-
    Latin Greek French Dutch Swedish Turkish Polish Italian Spanish Finnish Arabic Welsh Hungarian Japanese
    Portuguese
  wood: oak pine walnut bamboo mahogany marble glass wicker ebony teak granite porcelain
  furniture: piano table sofa bench desk wardrobe chair stool cabinet stove bathtub cradle throne dresser
  fitting: leg handle drawer knob corner panel hinge armrest peg
  shaped: shaped carved molded sculpted curved
  creature: >-
    dolphin lobster crab snail frog swan eagle spider beetle dragon snake shark bat moth oyster scorpion

# A name is a head and a tail.
heads: >-
  Al Bar Bel Bran Cal Cor Dal Dor El Fal Fen Gar Gil Hal Har Jor Kel Kor Lan Lor Mal Mar Mor Nor Or Pel Quin
  Ral Ren Sel Tal Tar Thor Ul Val Ver Wen Wil Yar Zan
tails: >-
  bek brin dane dell dric fax gan holm kin low mere mont nick pard quist rick sby stow thorn vane vik wick
  win zel
