within ProcessPlants;
package Components "Parts of an evaporator train"
end Components;
